"""Find backends and instruments: among the objects that the host gave, or installed."""

import inspect
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from importlib import metadata
from typing import Any, Literal, get_args

import pluggy
from pydantic import BaseModel

from ftcore.base.errors import FtcoreError, InputError, suggestion
from ftcore.hookspecs import Factory
from ftcore.runtime.plugins.marked_hooks import hooks_of, marked_hooks, new_manager
from ftcore.settings import Settings

Kind = Literal["backend", "delay_line", "sensor_source", "instrument", "link", "command"]

_FACTORY_HOOKS: dict[Kind, str] = {kind: f"ftcore_{kind}s" for kind in get_args(Kind)}
_WITH_SETTINGS: list[Kind] = ["backend", "delay_line", "sensor_source", "instrument", "link"]


@dataclass
class Provider:
    """An entry point, or an object from the host, and the factories that it offers."""

    name: str
    distribution: str = ""
    version: str = ""
    error: str | None = None
    hooks: tuple[str, ...] = ()
    factories: dict[Kind, list[Factory]] = field(default_factory=dict)


@dataclass(frozen=True)
class Instrument:
    """An enabled plugin, with its hook implementations by name."""

    name: str
    hooks: dict[str, pluggy.HookImpl]


@dataclass(frozen=True)
class Ready:
    """Stands in for the `create` of a plugin that exists already, such as a module."""

    plugin: object

    def __call__(self) -> object:
        return self.plugin


class Registry:
    """One for each tracker. An installed plugin is imported only when a name calls for it."""

    def __init__(self, objects: Iterable[object] = ()) -> None:
        self._manager = new_manager()
        self._providers: list[Provider] = []
        self._unloaded: list[metadata.EntryPoint] | None = None
        self._companions: set[str] = set()
        self._validated: tuple[Settings, bool, dict[str, BaseModel | None]] | None = None
        self.instruments: list[Instrument] = []
        for plugin in objects:
            hooks = self._enable(plugin, _name_of(plugin))
            self._providers.append(Provider(_name_of(plugin), factories=_factories(hooks)))

    def installed(self) -> list[Provider]:
        """Load every entry point. One that fails carries its error."""
        return list(self._search(""))

    def factory(self, kind: Kind, name: str) -> Factory:
        if found := self._find(name, [kind]):
            return found
        if broken := self._broken(name):
            raise InputError(f"{kind} {name!r} is installed, but failed to load: {broken.error}")
        known = [factory.name for factory in self._all_factories([kind])]
        failed = [provider.name for provider in self._providers if provider.error]
        remark = f" These failed to load: {', '.join(failed)}." if failed else ""
        raise InputError(f"there is no {kind} {name!r}. {suggestion(name, known)}{remark}")

    def kinds_of(self, name: str) -> list[Kind]:
        """What the provider of this name's section offers under it."""
        return list(self._offers(name, _WITH_SETTINGS))

    def section(self, kind: Kind, name: str, settings: Settings) -> BaseModel | None:
        return _section(self.factory(kind, name), settings)

    def sections(
        self, settings: Settings, with_backend: bool = True
    ) -> dict[str, BaseModel | None]:
        """Validate the section of everything that is chosen, and every other given, once."""
        if (
            self._validated
            and self._validated[0] is settings
            and self._validated[1] == with_backend
        ):
            return self._validated[2]
        backends = [settings.backend, settings.actuators] if with_backend else []
        factories = [self.factory("backend", name) for name in backends if name]
        if with_backend and settings.delay_lines:
            factories.append(self.factory("delay_line", settings.delay_lines))
        sources = settings.sensor_sources if with_backend else ()
        factories += [self.factory("sensor_source", name) for name in sources]
        factories += [self.factory("instrument", name) for name in settings.plugins]
        for name in settings.sections:
            if found := self._find(name, _WITH_SETTINGS):
                factories.append(found)
            elif not self._broken(name):  # It is not enabled, so it need not stop anything.
                known = [factory.name for factory in self._all_factories(_WITH_SETTINGS)]
                hint = suggestion(name, [*known, *Settings.model_fields])
                raise InputError(f"unknown settings section {name!r}. {hint}")
        named = {factory.name.lower(): factory for factory in factories}
        sections = {name: _section(factory, settings) for name, factory in named.items()}
        self._validated = (settings, with_backend, sections)
        return sections

    def in_force(self, settings: Settings) -> dict[str, Any]:
        """Every setting as JSON values, the sections' defaults included."""
        sections = self.sections(settings)
        return settings.model_dump(mode="json", include=set(Settings.model_fields)) | {
            name: section.model_dump(mode="json") for name, section in sections.items() if section
        }

    def enable_chosen(self, settings: Settings, with_backend: bool = True) -> None:
        """Make the instruments that the settings name, unless the backend has brought them."""
        sections = self.sections(settings, with_backend)
        for name in dict.fromkeys(settings.plugins):
            if name not in self._companions:
                self.create("instrument", name, sections[name])

    def enable_companions(self, plugins: Iterable[object]) -> None:
        """Enable the plugins that come with a backend."""
        for plugin in plugins:
            self._companions.add(_name_of(plugin))
            self._enable(plugin, _name_of(plugin))

    def create(self, kind: Kind, name: str, section: BaseModel | None) -> Any:
        factory = self.factory(kind, name)
        try:
            made = factory.create() if section is None else factory.create(section)
        except FtcoreError:
            raise
        except Exception as error:
            raise InputError(f"{kind} {name!r} could not be made: {error!r}") from error
        if kind == "instrument":
            self._enable(made, name)
        return made

    def _enable(self, plugin: object, name: str) -> dict[str, Any]:
        unique, copy = name, 1
        while unique == "host" or self._manager.has_plugin(unique):
            copy += 1
            unique = f"{name}-{copy}"
        hooks = hooks_of(self._manager, plugin, unique)
        if not hooks:
            raise InputError(f"plugin {name} has no hooks marked with @ftcore.hookimpl")
        if _runtime_hooks(hooks):
            self.instruments.append(Instrument(unique, _runtime_hooks(hooks)))
        return hooks

    def _find(self, name: str, kinds: list[Kind]) -> Factory | None:
        return next(iter(self._offers(name, kinds).values()), None)

    def _offers(self, name: str, kinds: list[Kind]) -> dict[Kind, Factory]:
        """The factories of this name, from the first provider that has any."""
        offers: dict[Kind, Factory] = {}
        for provider in self._search(name):
            for kind in kinds:
                for factory in provider.factories.get(kind, []):
                    if factory.name.lower() == name:
                        offers.setdefault(kind, factory)
            if offers:
                break
        return offers

    def _broken(self, name: str) -> Provider | None:
        return next((p for p in self._providers if p.error and p.name.lower() == name), None)

    def _all_factories(self, kinds: list[Kind]) -> list[Factory]:
        return [f for p in self._providers for kind in kinds for f in p.factories.get(kind, [])]

    def _search(self, name: str) -> Iterator[Provider]:
        """Yield the providers, loading first any entry point of this name."""
        yield from list(self._providers)
        if self._unloaded is None:
            self._unloaded = list(metadata.entry_points(group="ftcore"))
        self._unloaded.sort(key=lambda point: (point.name.lower() != name, point.name))
        while self._unloaded:
            self._providers.append(_load(self._unloaded.pop(0)))
            yield self._providers[-1]


def _load(point: metadata.EntryPoint) -> Provider:
    provider = Provider(point.name)
    if point.dist is not None:
        provider.distribution, provider.version = point.dist.name, point.dist.version
    try:
        target = point.load()
        hooks = marked_hooks(target, point.name)
        provider.hooks = tuple(hooks)
        if inspect.isclass(target) and hooks == _runtime_hooks(hooks):
            make: Any = target  # Making it might touch hardware, so wait until it is enabled.
            provider.factories = _factories({})
        else:
            make = Ready(target() if inspect.isclass(target) else target)
            provider.factories = _factories(hooks_of(new_manager(), make(), point.name))
        if _runtime_hooks(hooks):  # The entry point is an instrument itself, with no settings.
            description = (inspect.getdoc(target) or "").partition("\n")[0]
            provider.factories["instrument"].append(Factory(point.name, make, None, description))
    except (Exception, SystemExit) as error:
        provider.error = str(error) if isinstance(error, InputError) else repr(error)
    return provider


def _factories(hooks: dict[str, Any]) -> dict[Kind, list[Factory]]:
    factories: dict[Kind, list[Factory]] = {}
    for kind, hook in _FACTORY_HOOKS.items():
        answer = hooks[hook].function() if hook in hooks else None
        factories[kind] = [answer] if isinstance(answer, Factory) else list(answer or [])
        for factory in factories[kind]:
            if not isinstance(factory, Factory):
                raise InputError(f"{hook} must return ftcore.Factory objects, not {factory!r:.60}")
            if factory.name.lower() in Settings.model_fields:
                raise InputError(f"{hook}: the name {factory.name!r} is one of ftcore's settings")
    return factories


def _runtime_hooks(hooks: dict[str, Any]) -> dict[str, Any]:
    return {name: hook for name, hook in hooks.items() if name not in _FACTORY_HOOKS.values()}


def _section(factory: Factory, settings: Settings) -> BaseModel | None:
    if factory.settings is not None:
        return settings.section(factory.name.lower(), factory.settings)
    if given := settings.sections.get(factory.name.lower()):
        raise InputError(f"unknown setting {factory.name}.{next(iter(given))}: it has no settings")
    return None


def _name_of(plugin: object) -> str:
    name = getattr(plugin, "name", None)
    return name if isinstance(name, str) else getattr(plugin, "__name__", type(plugin).__name__)
