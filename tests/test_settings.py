import pydantic
import pytest

from ftcore import ControlSettings, InputError, Settings
from ftcore_sim import SimSettings

FILE = '# réglages\n[control]\nlaw = "gravity"\nfit_period_s = 2\n[sim]\nseed = 1\nsnr = 9\n'


def test_arguments_beat_variables_beat_the_file(tmp_path, monkeypatch):
    (tmp_path / "s.toml").write_text(FILE)
    monkeypatch.delenv("FTCORE_RMN__PATH")
    monkeypatch.setenv("FTCORE_CONTROL__LAW", "integrator")
    monkeypatch.setenv("FTCORE_SIM__SEED", "2")
    monkeypatch.setenv("FTCORE_PLUGINS", "a, B")
    monkeypatch.setenv("FTCORE_SOMETHING_ELSE", "ignored")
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
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, content):
    (tmp_path / "clean.toml").write_bytes(FILE.encode())
    (tmp_path / "other.toml").write_bytes(content)
    assert Settings.load(tmp_path / "other.toml") == Settings.load(tmp_path / "clean.toml")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("version = 2", "version = 2"),
        ("law = 'gravity'", "unknown setting 'law'"),
        ("[control]\nlwa = 1", "unknown setting control.lwa. Did you mean 'law'"),
        ("[control]\nfit_period_s = nan", "finite"),
        ("[control]\nfit_period_s = 2,5", "line 2"),
        ("#" * 2**21, "over the limit of 1 MiB"),
    ],
    ids=range(6),
)
def test_a_bad_file_is_refused_by_its_fault(tmp_path, content, message):
    (tmp_path / "s.toml").write_text(content)
    with pytest.raises(InputError, match=message):
        Settings.load(tmp_path / "s.toml")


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
    for given in ({"flux_e_per_s": 1e5}, {"snr": 5, "flux_e_per_s": None}, {"scenario": "faint"}):
        first = SimSettings(**given)
        assert SimSettings(**first.model_dump(exclude_none=True)).model_dump() == first.model_dump()
