import matplotlib

from ftcore.commissioning.filing import Filing
from ftcore.commissioning.plot import plot_as_png
from ftcore.commissioning.procedure import Result
from tests.helpers.toy_bench import true_calibration


def test_a_users_matplotlibrc_does_not_reach_the_plot():
    filing = Filing(true_calibration(), [])
    result = Result(
        filing.calibration, ("dark",), 1, 0, {}, None, [], None, True, None, "$x^$", filing
    )
    with matplotlib.rc_context({"text.usetex": True, "savefig.bbox": "tight"}):
        png = plot_as_png(result)
    assert int.from_bytes(png[16:20]) == 14 * 150  # Its width.
