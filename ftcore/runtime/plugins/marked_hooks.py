"""Find a plugin's hooks, and refuse any that pluggy would silently never call."""

import difflib
import inspect
from typing import Any

import pluggy

from ftcore import hookspecs
from ftcore.base.errors import InputError, suggestion

HOOKS = [name for name in vars(hookspecs) if name.startswith("ftcore_")]


def new_manager() -> pluggy.PluginManager:
    manager = pluggy.PluginManager("ftcore")
    manager.add_hookspecs(hookspecs)
    return manager


def hooks_of(manager: pluggy.PluginManager, plugin: object, name: str) -> dict[str, Any]:
    """Register a plugin, refusing any hook that would silently never be called as it expects."""
    if inspect.isclass(plugin):
        raise InputError(f"plugin {name} is a class; pass an instance, as in {plugin.__name__}()")
    for hook, attribute in marked_hooks(plugin, name).items():
        offered = inspect.signature(getattr(hookspecs, hook)).parameters
        for one in inspect.signature(getattr(plugin, attribute)).parameters.values():
            if one.name in offered and one.default is not one.empty:  # pluggy would not pass it.
                raise InputError(f"plugin {name}: {one.name} of {hook} cannot have a default")
    try:
        manager.register(plugin, name)
    except (pluggy.PluginValidationError, ValueError) as error:
        raise InputError(f"plugin {name}: {' '.join(str(error).split())}") from None
    return {
        caller.name: implementation
        for caller in manager.get_hookcallers(plugin) or []
        for implementation in caller.get_hookimpls()
        if implementation.plugin is plugin and caller.name in HOOKS
    }


def marked_hooks(plugin: object, name: str) -> dict[str, str]:
    """The attribute for each hook of an object or a class. Refuse any that would go uncalled."""
    manager = pluggy.PluginManager("ftcore")
    found: dict[str, str] = {}
    for attribute in dir(plugin):
        marked = manager.parse_hookimpl_opts(plugin, attribute)
        if marked is None:
            _refuse_unmarked(plugin, attribute, name)
            continue
        hook = marked.get("specname") or attribute
        if hook not in HOOKS and not marked.get("optionalhook"):
            raise InputError(f"plugin {name}: there is no hook {hook}. {suggestion(hook, HOOKS)}")
        if marked.get("wrapper") or marked.get("hookwrapper"):
            raise InputError(f"plugin {name}: {hook} cannot be a wrapper")
        if hook in found:
            raise InputError(f"plugin {name}: {found[hook]} and {attribute} are both {hook}")
        if hook in HOOKS:
            found[hook] = attribute
    return found


def _refuse_unmarked(plugin: object, attribute: str, name: str) -> None:
    problem = f"plugin {name}: {attribute} lacks the @ftcore.hookimpl decorator"
    if attribute in HOOKS:
        raise InputError(problem)
    if attribute.startswith("ftcore_") and inspect.isroutine(getattr(plugin, attribute, None)):
        for hook in difflib.get_close_matches(attribute, HOOKS, n=1, cutoff=0.85):
            raise InputError(f"{problem}, and looks like a misspelt {hook}")
