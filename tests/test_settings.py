import pydantic
import pytest

from ftcore import ControlSettings, InputError, Settings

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
