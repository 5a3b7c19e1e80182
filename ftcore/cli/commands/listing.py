"""What `ftcore config` and `ftcore plugins` print."""

import contextlib
import sys
from typing import Any

import tomli_w
from pydantic import SecretStr

from ftcore.base.errors import InputError
from ftcore.base.secrecy import is_secret, without_password
from ftcore.cli.terminal import printable
from ftcore.hookspecs import Factory
from ftcore.local.remarks import remarks
from ftcore.runtime.plugins.marked_hooks import HOOKS, marked_hooks
from ftcore.runtime.plugins.registry import Ready, Registry
from ftcore.settings import Settings

_MASKED = str(SecretStr("any"))


def settings_in_force(settings: Settings) -> dict[str, Any]:
    with contextlib.redirect_stdout(sys.stderr):
        registry = Registry()
        for remark in remarks(settings, registry):
            print(printable(f"warning: {remark}"))
        return dict(_printable_settings(registry.in_force(settings)))


def _printable_settings(value: Any) -> Any:
    """A secret is left out, since whatever stood in for it would be read back as the secret."""
    if isinstance(value, dict):
        return {
            name: _printable_settings(one)
            for name, one in value.items()
            if not (isinstance(one, str) and (is_secret(name) or one == _MASKED))
        }
    if isinstance(value, list):
        return [_printable_settings(one) for one in value]
    return without_password(value) if isinstance(value, str) else value


def settings_as_toml(values: dict[str, Any]) -> str:
    """TOML has no null, so a setting that is unset is left out."""

    def without_nulls(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: without_nulls(one) for name, one in value.items() if one is not None}
        return [without_nulls(one) for one in value] if isinstance(value, list) else value

    return tomli_w.dumps(without_nulls(values)).rstrip()


def installed_plugins() -> list[dict[str, Any]]:
    with contextlib.redirect_stdout(sys.stderr):
        providers = Registry().installed()
    plugins: list[dict[str, Any]] = []
    for provider in providers:
        origin = {"package": provider.distribution, "version": provider.version}
        if provider.error:
            blank: dict[str, Any] = {"kind": None, "description": "", "hooks": []}
            plugins.append({"name": provider.name} | blank | origin | {"error": provider.error})
        for kind, factories in provider.factories.items():
            for factory in factories:
                offered_by = [hook for hook in provider.hooks if hook == f"ftcore_{kind}s"]
                hooks = [*offered_by, *_hooks_of_product(factory)]
                facts = {"kind": kind, "description": factory.description, "hooks": hooks}
                plugins.append({"name": factory.name} | facts | origin | {"error": None})
    return plugins


def print_plugins(plugins: list[dict[str, Any]]) -> None:
    for plugin in plugins:
        lines = ["{name} ({kind}, from {package} {version})", "  {description}", "  hooks: {names}"]
        if plugin["error"]:
            lines = ["{name} (from {package} {version})", "  failed to load: {error}"]
        for line in lines:
            if text := line.format(**plugin, names=", ".join(plugin["hooks"])).rstrip():
                print(printable(text))


def _hooks_of_product(factory: Factory) -> list[str]:
    """Read them off the class, since making an instrument might touch its hardware."""
    product = factory.create.plugin if isinstance(factory.create, Ready) else factory.create
    try:
        marked = marked_hooks(product, factory.name)
    except InputError:  # Enabling it will say why.
        return []
    return [hook for hook in HOOKS if hook in marked]
