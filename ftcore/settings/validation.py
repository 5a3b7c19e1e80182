"""Check settings against a model, whatever their letter case, and name those at fault."""

from collections.abc import Mapping
from typing import Any, TypeVar, get_args, get_origin

from pydantic import BaseModel, Secret, SecretBytes, SecretStr, ValidationError

from ftcore.base.errors import InputError, suggestion
from ftcore.base.secrecy import WITHHELD, is_secret, without_secrets
from ftcore.base.section import Section, alternatives, in_unit_of_field
from ftcore.settings.layers import merge
from ftcore.settings.typed import Typed, untyped

Model = TypeVar("Model", bound=BaseModel)

_OF_NO_SECTION = ("backend", "actuators", "delay_lines", "calibration", "plugins", "sensor_sources")
_ABOVE_SECTIONS = "In a file, it goes above the first [section]."


def validate(model: type[Model], values: Mapping[str, Any], section: str = "") -> Model:
    """Build a model, or raise one `InputError` that names every setting at fault."""
    spelling = {name.lower(): name for name in model.model_fields}
    if model.model_config.get("extra") is None:  # pydantic would pass over a misspelt name.
        for name in values.keys() - spelling.keys():
            raise InputError(f"unknown setting {section}.{name}. {suggestion(name, spelling)}")
    try:
        return model(**fitted(model, values, section))
    except ValidationError as error:
        problems = [_describe(model, section, problem) for problem in error.errors()]
        raise InputError("; ".join(dict.fromkeys(problems))) from None


def changed(model: Model, given: Mapping[str, Any] | Model, section: str) -> tuple[Model, set[str]]:
    """Return a section with some settings replaced, and their names."""
    values = merge({section: given})[section]
    return validate(type(model), dict(model) | values, section), set(values)


def model_within(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(model_within, get_args(annotation))), None)


def fitted(annotation: Any, value: Any, name: str = "") -> Any:
    """Read what was typed, and spell the names of models' fields as the models do."""
    if isinstance(value, Typed):
        value = value.read(name, annotation)
    model = model_within(annotation)
    if model and isinstance(value, list | tuple):
        return [fitted(_holder_within(annotation), item, name) for item in value]
    if not isinstance(value, Mapping):
        return value
    for table in alternatives(annotation):
        if isinstance(origin := get_origin(table), type) and issubclass(origin, Mapping):
            kind = (Any, *get_args(table))[-1]
            return {key: fitted(kind, one, f"{name}.{key}") for key, one in value.items()}
    if model is None:
        return untyped(value)
    if annotation is model:
        return _fitted_fields(model, value, name)
    return fitted(_holder_within(annotation), value, name)


def _fitted_fields(model: type[BaseModel], values: Mapping[str, Any], path: str) -> dict[str, Any]:
    spelling = {name.lower(): name for name in model.model_fields}
    fields = {}
    for given, value in values.items():
        name = spelling.get(str(given).lower(), str(given).lower())
        if field := model.model_fields.get(name):
            value = fitted(field.annotation, value, f"{path}.{name}".lstrip("."))
            if not issubclass(model, Section):  # Those do it themselves.
                value = in_unit_of_field(name, field, value)
        elif path:  # At the top, it is a section that has yet to meet its model.
            value = untyped(value)
        fields[name] = value
    return fields


def _holder_within(annotation: Any) -> Any:
    return next(filter(model_within, get_args(annotation)), annotation)


def _holds_a_secret(annotation: Any) -> bool:
    kinds = (Secret, SecretStr, SecretBytes)
    return (get_origin(annotation) or annotation) in kinds or any(
        map(_holds_a_secret, get_args(annotation))
    )


def _describe(model: type[BaseModel], section: str, problem: Any) -> str:
    name = ".".join(str(part) for part in (section, *problem["loc"]) if part != "")
    secret = any(map(is_secret, problem["loc"]))
    for part in problem["loc"]:
        if field := model.model_fields.get(part):
            secret |= _holds_a_secret(field.annotation)
            model = model_within(field.annotation) or model
    given = WITHHELD if secret else f"{without_secrets(problem['input'])!r:.60}"
    if problem["type"] == "extra_forbidden":
        last = problem["loc"][-1]
        hint = _ABOVE_SECTIONS if last in _OF_NO_SECTION else suggestion(last, model.model_fields)
        return f"unknown setting {name}. {hint}"
    if problem["type"] in ("tuple_type", "list_type"):
        if isinstance(problem["input"], Mapping):
            return f"{name} must be a list of tables. In a file, head each with [[{name}]]."
        return f"{name} must be a list, in brackets, as in [{given}]"
    reason = problem["msg"].removeprefix("Value error, ")
    if problem["type"] == "missing":
        return f"{name} must be set"
    if secret or (isinstance(problem["input"], Mapping) and problem["type"] == "value_error"):
        return f"{name}: {reason}" if name else str(reason)
    return f"{name} = {given}: {reason[0].lower()}{reason[1:]}"
