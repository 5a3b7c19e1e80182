from importlib import metadata
from types import SimpleNamespace

import pytest
import typer

import ftcore
from ftcore.cli.commands.plugged import add_plugin_commands
from ftcore.runtime.plugins.registry import Registry


def install(monkeypatch, name, target):
    point = SimpleNamespace(name=name, dist=None, load=lambda: target)
    monkeypatch.setattr(metadata, "entry_points", lambda group: [point])


def test_a_class_is_made_once_and_only_when_enabled(monkeypatch):
    made = []

    class Shutter:
        def __init__(self):
            made.append(self)

        @ftcore.hookimpl
        def ftcore_mobility(self):
            return True

    install(monkeypatch, "shutter", Shutter)
    registry = Registry()
    assert [provider.error for provider in registry.installed()] == [None]
    assert not made
    registry.create("instrument", "shutter", None)
    assert len(made) == 1


def setpoint():
    return ftcore.hookimpl(specname="ftcore_setpoint")(lambda: None)


@pytest.mark.parametrize(
    ("hooks", "message"),
    [
        ({"ftcore_mobility": ftcore.hookimpl(lambda status=None: True)}, "cannot have a default"),
        ({"one": setpoint(), "two": setpoint()}, "one and two are both ftcore_setpoint"),
        ({"one": setpoint(), "ftcore_dispersoin": lambda: None}, "misspelt ftcore_dispersion"),
    ],
)
def test_a_hook_that_would_be_passed_over_is_refused(hooks, message):
    with pytest.raises(ftcore.InputError, match=message):
        Registry([SimpleNamespace(**hooks)])


@pytest.mark.parametrize("marked", [True, False])
def test_commands_are_found_by_their_mark(monkeypatch, capsys, marked):
    def offer():
        return [ftcore.Factory("wave", lambda: lambda: None)]

    hooks = {"ftcore_commands": offer}
    if marked:
        hooks = {"offer": ftcore.hookimpl(specname="ftcore_commands")(offer)}
    install(monkeypatch, "wave-commands", SimpleNamespace(**hooks))
    add_plugin_commands(app := typer.Typer(), None)
    assert [one.name for one in app.registered_commands] == ["wave"] * marked
    assert ("lacks the @ftcore.hookimpl" in capsys.readouterr().err) != marked
