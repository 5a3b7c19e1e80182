import pydantic
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftcore import ControlSettings, InputError, Settings
from ftcore.settings.toml_file import read_toml
from ftcore_sim import SimSettings

FILE = '# réglages\n[control]\nlaw = "gravity"\nfit_period_s = 2\n[sim]\nseed = 1\nsnr = 9\n'


def test_arguments_beat_variables_beat_the_file(tmp_path, monkeypatch):
    (tmp_path / "s.toml").write_text(FILE)
    monkeypatch.delenv("FTCORE_RMN__PATH")
    monkeypatch.setenv("FTCORE_CONTROL__LAW", "integrator")
    monkeypatch.setenv("FTCORE_SIM__SEED", "2")
    monkeypatch.setenv("FTCORE_PLUGINS", "a, B")
    monkeypatch.setenv("FTCORE_SOMETHING_ELSE", "ignored")
    monkeypatch.setenv("FTCORE_VERSION", "0.1.0")
    settings = Settings.load(tmp_path / "s.toml", sim={"seed": 3})
    assert (settings.control.law, settings.control.fit_period_s) == ("integrator", 2)
    assert settings.sections == {"sim": {"seed": 3, "snr": 9}}
    assert settings.plugins == ("a", "b")
    assert Settings().sections == {"sim": {"seed": "2"}}
    assert Settings(control=ControlSettings(law="gravity")).control.law == "gravity"


@pytest.mark.parametrize(
    "content",
    [
        FILE.encode("utf-8-sig"),
        FILE.encode("utf-16"),
        FILE.encode("cp1252"),
        FILE.replace("\n", "\r\n").encode(),
        FILE.upper().encode(),
        FILE.replace(" = ", "\xa0=\u202f").encode(),
        ('version = "1"\n' + FILE).encode() + "# 設定\n".encode("shift-jis"),
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, content):
    (tmp_path / "clean.toml").write_bytes(FILE.encode())
    (tmp_path / "other.toml").write_bytes(content)
    assert Settings.load(tmp_path / "other.toml") == Settings.load(tmp_path / "clean.toml")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Version = 2\nnew = 1", "has format version 2, and this ftcore reads up to 1"),
        ("law = 'gravity'", "unknown setting 'law'"),
        ("[control]\nlwa = 1", "unknown setting control.lwa. Did you mean 'law'"),
        ("[control]\nfit_period_s = nan", "finite"),
        ("[control]\nfit_period_s = 2,5", "line 2.*'fit_period_s = 2,5'. A comma could be"),
        ("plugins = 'gra4mat'", r"must be a list, in brackets, as in \['gra4mat'\]"),
        ("[control]\nplugins = []", "control.plugins. In a file, it goes above the first"),
        ("[control.modulation_um]", r"head each with \[\[control.modulation_um"),
        ("[control]\nlaw = gravity", "Put text in quotes"),
        ("[control]\nlaw = “gravity”", "straight quotes"),
        ('calibration = "C:\\data\\c.fits"', "single quotes"),
        ("[sim]\noffset_um = [1; 2]", "with commas"),
        ("Night of 3 May\n[sim]", "a title must start with #"),
        ("seed = " + "9" * 5000, "not valid TOML"),
        ("#" * 2**21, "over the limit of 1 MiB"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_file_is_refused_by_its_fault(tmp_path, content, message):
    (tmp_path / "s.toml").write_text(content, "utf-8")
    with pytest.raises(InputError, match=message):
        Settings.load(tmp_path / "s.toml")


def test_slips_are_mended_outside_text_alone(tmp_path):
    (tmp_path / "s.toml").write_text(
        "[mine]\non = True\nall = [FALSE,\xa0−1]\nkeys = {True = 'True\xa0−'}", "utf-8"
    )
    expected = {"on": True, "all": [False, -1], "keys": {"True": "True\xa0−"}}
    assert Settings.load(tmp_path / "s.toml").sections["mine"] == expected


def test_accented_text_in_a_code_page_is_read_with_a_warning(tmp_path, caplog):
    path = tmp_path / "s.toml"
    path.write_bytes("calibration = 'été.fits'\n".encode() + "# réglages".encode("cp1252"))
    assert (Settings.load(path).calibration.name, caplog.text) == ("été.fits", "")
    path.write_bytes("calibration = 'été.fits'".encode("cp1252"))
    assert Settings.load(path).calibration.name == "été.fits"
    assert "read as Windows-1252. If \"calibration = 'été.fits'\" is not" in caplog.text


@given(st.text("ab=\"'\\#[]{},.\n \xa0−True1", max_size=30))
def test_any_text_gives_a_table_or_a_clear_error(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "any.toml"
    path.write_text(text, "utf-8")
    try:
        assert isinstance(read_toml(path), dict)
    except InputError as error:
        assert "not valid TOML" in str(error)  # noqa: PT017


def test_a_misspelt_argument_or_variable_is_refused(monkeypatch):
    with pytest.raises(pydantic.ValidationError, match="Did you mean 'backend'"):
        Settings(bakend="sim")
    monkeypatch.setenv("FTCORE_CONTROL_LAW", "gravity")
    with pytest.raises(InputError, match=r"Did you mean 'control\.law'"):
        Settings.load()


def test_a_tables_keys_keep_their_case_and_fields_ignore_it(tmp_path, monkeypatch):
    class Arm(pydantic.BaseModel):
        length: int

    class Mine(pydantic.BaseModel):
        gains: dict[str, float]
        arms: dict[str, Arm] | None
        spares: tuple[Arm, ...]

    (tmp_path / "s.toml").write_text(
        "[MINE]\nGains = {UT1 = 1, UT2 = 2, m = 3, M = 4}\n"
        "arms.North.LENGTH = 5\nspares = [{Length = 6}]"
    )
    monkeypatch.setenv("FTCORE_MINE__GAINS__UT2", "7")
    assert Settings.load(tmp_path / "s.toml").section("mine", Mine).model_dump() == {
        "gains": {"UT1": 1, "UT2": 7, "m": 3, "M": 4},
        "arms": {"North": {"length": 5}},
        "spares": ({"length": 6},),
    }


def test_a_flux_with_an_snr_is_refused_and_either_alone_reads_back():
    with pytest.raises(InputError, match="flux_e_per_s and snr"):
        Settings(sim={"flux_e_per_s": 1e5, "snr": 5}).section("sim", SimSettings)
    for values in ({"flux_e_per_s": 1e5}, {"snr": 5, "flux_e_per_s": None}, {"scenario": "faint"}):
        first = SimSettings(**values)
        assert SimSettings(**first.model_dump(exclude_none=True)).model_dump() == first.model_dump()
