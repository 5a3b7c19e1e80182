"""Variables and flags mean what was typed, and no secret comes back out."""

import json
import pathlib

import numba
import pydantic
import pytest

import ftcore
from ftcore import InputError, Settings
from ftcore.base.secrecy import without_secrets
from ftcore.cli import load_settings
from ftcore.cli.commands import listing
from ftcore.local.hardware import make_backend
from ftcore.nodes.client.web_link import WebLink
from ftcore.runtime.plugins.registry import Registry
from ftcore.sweep.grid import Grid

SECRET = "sesame-9x"


class Mine(ftcore.Section):
    label: str = ""
    note: str | None = "unset"
    folder: pathlib.Path | None = None
    names: dict[str, str] = pydantic.Field(default_factory=dict)
    gains: tuple[float, ...] = ()
    password: str = ""
    pin: pydantic.SecretStr = pydantic.Field(default=pydantic.SecretStr(""), max_length=10)


def mine(*assignments):
    return load_settings(None, [f"mine.{one}" for one in assignments]).section("mine", Mine)


def test_an_empty_variable_is_unset_and_an_empty_path_is_refused(tmp_path, monkeypatch):
    (path := tmp_path / "s.toml").write_text("plugins = ['a']\nrecord.directory = 'data'")
    before = Settings.load(path)
    for name in ("RECORD__DIRECTORY", "PLUGINS", "SERVER__TOKEN", "SIM__SEED", "CALIBRATION"):
        monkeypatch.setenv(f"FTCORE_{name}", " " * (name == "CALIBRATION"))
    assert Settings.load(path) == before
    with pytest.raises(InputError, match=r"record\.directory is empty"):
        load_settings(None, ["record.directory="])


@pytest.mark.parametrize(
    "text", ["{sesame-9", "[12345678]", "{sesame=9}", "'sesame'#9", '"sesame9']
)
def test_text_is_taken_as_typed(text, monkeypatch):
    monkeypatch.setenv("FTCORE_SERVER__TOKEN", text)
    monkeypatch.setenv("FTCORE_MINE__LABEL", text)
    for settings in (Settings(), Settings.load()):
        assert settings.server.token.get_secret_value() == text
        assert settings.section("mine", Mine).label == text
    read = mine(f"folder={text}", f"names.a={text}")
    assert (str(read.folder), read.names, type(read.label)) == (text, {"a": text}, str)


def test_quotes_none_lists_and_tables_keep_their_meaning(monkeypatch):
    assert (mine("label='a b'").label, mine("label=None").label) == ("a b", "None")
    assert (mine("note=none").note, mine("note='none'").note) == (None, "none")
    monkeypatch.setenv("FTCORE_MINE__GAINS", "[1, 2]")
    monkeypatch.setenv("FTCORE_MINE__NAMES", "{a = 'x'}")
    assert load_settings(None, ["hooks={poll_hz = 5}", "hooks.timeout_s=2"]).hooks.poll_hz == 5
    read = mine("names={b = 'y'}", "names.c=z")
    assert (read.gains, read.names) == ((1, 2), {"a": "x", "b": "y", "c": "z"})
    settings = load_settings(None, ["sim.offset_um=[1, 2]", "sim.snr=none"])
    dumped = json.loads(settings.model_dump_json())
    assert settings.sections["sim"] == dumped["sim"] == {"offset_um": [1, 2], "snr": None}
    with pytest.raises(InputError, match=r"mine.gains: '\[1,' is not TOML"):
        mine("gains=[1,")


def test_a_compiler_that_is_switched_off_is_named(monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    with pytest.raises(InputError, match="NUMBA_DISABLE_JIT"):
        make_backend(Settings())


def test_arguments_of_the_base_class_are_not_passed_over():
    assert Settings(_env_file=None) == Settings()
    for name in ("_env_file", "_env_prefix", "_secrets_dir"):
        with pytest.raises(InputError, match=name):
            Settings(**{name: "x"})


@pytest.mark.parametrize(
    "line",
    [
        f"server.token = {SECRET}",
        f"server = {{port = 1, token = '{SECRET}'",
        f"server.token = ['{SECRET}']",
        f"[[server]]\ntoken = '{SECRET}'",
        f"mine.PASSWORD = ['{SECRET}']",
        f"mine.pin = '{SECRET}-too-long'",
    ],
)
def test_a_fault_in_a_file_does_not_show_a_secret(line, tmp_path, monkeypatch):
    monkeypatch.delenv("FTCORE_SERVER__PORT")
    (path := tmp_path / "s.toml").write_text(line)
    with pytest.raises(InputError, match=r"server|mine") as refusal:
        Settings.load(path).section("mine", Mine)
    assert SECRET not in str(refusal.value)


@pytest.mark.parametrize(
    "fault",
    [
        lambda: Settings(server={"token": f"{SECRET} "}),
        lambda: Settings(server_token=SECRET),
        lambda: load_settings(None, [f"server.token {SECRET}"]),
        lambda: load_settings(None, [f"server={{token='{SECRET}'"]),
        lambda: Grid([f"server.token={SECRET},{SECRET}2"], 1, 1, None),
        lambda: WebLink(f"http://me:{SECRET}@127.0.0.1:0", "me", Settings().server),
    ],
)
def test_nor_does_any_other_fault(fault):
    with pytest.raises(ValueError, match=r"token|URL") as refusal:
        fault()
    assert SECRET not in str(refusal.value)


def test_a_plugins_secrets_are_neither_shown_nor_read_back_wrong(monkeypatch):
    class Plugin:
        @ftcore.hookimpl
        def ftcore_instruments(self):
            return [ftcore.Factory("mine", object, Mine)]

    monkeypatch.setattr(listing, "Registry", lambda: Registry([Plugin()]))
    monkeypatch.delenv("FTCORE_RMN__PATH")
    given = {"password": SECRET, "pin": "1234", "label": f"tcp://me:{SECRET}@camera"}
    settings = Settings(server={"token": SECRET}, mine=given)
    shown = listing.settings_in_force(settings)
    assert shown["mine"].keys() == Mine.model_fields.keys() - {"password", "pin"}
    assert SECRET not in f"{shown} {settings} {settings!r} {settings.section('mine', Mine)!r}"
    recorded = without_secrets({"cameras": [{"Api_Key": SECRET, "token_file": "here"}]})
    assert recorded == {"cameras": [{"Api_Key": "(withheld)", "token_file": "here"}]}
