"""Check settings against a model, whatever their letter case, and name those at fault."""

from collections.abc import Mapping
from typing import Any, TypeVar, get_args, get_origin

from pydantic import BaseModel, ValidationError

from ftcore.base.errors import InputError, suggestion

Model = TypeVar("Model", bound=BaseModel)

_OF_NO_SECTION = ("backend", "actuators", "calibration", "plugins")
_ABOVE_SECTIONS = "In a file, it goes above the first [section]."


def validate(model: type[Model], values: Mapping[str, Any], section: str = "") -> Model:
    """Build a model, or raise one `InputError` that names every setting at fault."""
    spelling = {name.lower(): name for name in model.model_fields}
    if model.model_config.get("extra") is None:  # pydantic would pass over a misspelt name.
        for name in values.keys() - spelling.keys():
            raise InputError(f"unknown setting {section}.{name}. {suggestion(name, spelling)}")
    try:
        return model(**_respell(model, values))
    except ValidationError as error:
        problems = [_describe(model, section, problem) for problem in error.errors()]
        raise InputError("; ".join(dict.fromkeys(problems))) from None


def model_within(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(model_within, get_args(annotation))), None)


def _respell(annotation: Any, value: Any) -> Any:
    """Spell the names of models' fields as the models do, and leave all other keys alone."""
    model = model_within(annotation)
    if model is None or not isinstance(value, Mapping | list | tuple):
        return value
    if not isinstance(value, Mapping):
        return [_respell(_holder_within(annotation), item) for item in value]
    if annotation is not model:
        inner, origin = _holder_within(annotation), get_origin(annotation)
        if isinstance(origin, type) and issubclass(origin, Mapping):
            return {key: _respell(inner, one) for key, one in value.items()}
        return _respell(inner, value)
    fields = {name.lower(): (name, one.annotation) for name, one in model.model_fields.items()}
    respelt = {}
    for given, one in value.items():
        name, inner = fields.get(str(given).lower(), (str(given).lower(), None))
        respelt[name] = _respell(inner, one)
    return respelt


def _holder_within(annotation: Any) -> Any:
    return next(filter(model_within, get_args(annotation)), annotation)


def _describe(model: type[BaseModel], section: str, problem: Any) -> str:
    name = ".".join(str(part) for part in (section, *problem["loc"]) if part != "")
    if problem["type"] == "extra_forbidden":
        for part in problem["loc"][:-1]:
            if part in model.model_fields:
                model = model_within(model.model_fields[part].annotation) or model
        last = problem["loc"][-1]
        hint = _ABOVE_SECTIONS if last in _OF_NO_SECTION else suggestion(last, model.model_fields)
        return f"unknown setting {name}. {hint}"
    if problem["type"] in ("tuple_type", "list_type"):
        if isinstance(problem["input"], Mapping):
            return f"{name} must be a list of tables. In a file, head each with [[{name}]]."
        return f"{name} must be a list, in brackets, as in [{problem['input']!r:.60}]"
    reason = problem["msg"].removeprefix("Value error, ")
    if problem["type"] == "missing":
        return f"{name} must be set"
    if name.endswith("token") or (
        isinstance(problem["input"], Mapping) and problem["type"] == "value_error"
    ):
        return f"{name}: {reason}" if name else str(reason)
    return f"{name} = {problem['input']!r:.60}: {reason[0].lower()}{reason[1:]}"
