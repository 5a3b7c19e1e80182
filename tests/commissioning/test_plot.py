import matplotlib
import numpy as np

from ftcore.commissioning.filing import Filing
from ftcore.commissioning.plot import _page, plot_as_png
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


def test_outputs_that_are_an_image_are_drawn_as_one_with_the_bad_pixel_in_its_place():
    dark_adu = np.arange(12.0).reshape(3, 4)
    filing = Filing(true_calibration(dark_adu=dark_adu, bad_pixels=dark_adu == 6), [])
    facts = (filing.calibration, ("dark",), 1, 0, {}, None, [], None, True, None, None, filing)
    dark = _page(Result(*facts, image_shape=(2, 2))).axes[0]
    drawn = dark.images[0].get_array().filled(-1)
    assert drawn[:2].tolist() == [[0, 1, -1, 4, 5], [2, 3, -1, -1, 7]]
    assert drawn[3:, :2].tolist() == [[8, 9], [10, 11]]
    assert dark.lines[0].get_xydata().tolist() == [[4, 2]]
