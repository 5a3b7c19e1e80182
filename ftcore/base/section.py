"""The base of every settings section."""

from collections.abc import Iterator, Mapping
from types import UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    PlainValidator,
    ValidationInfo,
    WrapValidator,
    field_validator,
)
from pydantic.fields import FieldInfo

from ftcore.base.secrecy import without_secrets
from ftcore.base.units import in_unit, unit_in_name


class Section(BaseModel):
    """A frozen pydantic model that refuses unknown names and numbers that are not finite.

    A quantity is converted to the unit that its setting's name ends with, as in `offset_um`.
    """

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        protected_namespaces=(),
        hide_input_in_errors=True,  # It may be a secret.
    )

    @field_validator("*", mode="before")
    @classmethod
    def _choices_ignore_case(cls, value: Any, info: ValidationInfo) -> Any:
        annotation = cls.model_fields[str(info.field_name)].annotation
        for kind in (annotation, *get_args(annotation)):
            if isinstance(value, str) and get_origin(kind) is Literal:
                choices = {str(choice).lower(): choice for choice in get_args(kind)}
                return choices.get(value.strip().lower(), value)
        return value

    @field_validator("*", mode="before")
    @classmethod
    def _quantities_are_converted(cls, value: Any, info: ValidationInfo) -> Any:
        name = str(info.field_name)
        return in_unit_of_field(name, cls.model_fields[name], value)

    def __repr_args__(self) -> Iterator[tuple[str | None, Any]]:
        for name, value in super().__repr_args__():
            yield name, without_secrets({name: value})[name] if isinstance(value, str) else value


def in_unit_of_field(name: str, field: FieldInfo, value: Any) -> Any:
    """A field that takes no numbers, or that reads its input itself, gets what was given."""
    own_readers = BeforeValidator | PlainValidator | WrapValidator
    if not _has_numbers(field.annotation) or any(
        isinstance(m, own_readers) for m in field.metadata
    ):
        return value
    if isinstance(value, Mapping):
        return {key: in_unit_of_field(name, field, one) for key, one in value.items()}
    return in_unit(name, value, unit_in_name(name))


def alternatives(annotation: Any) -> list[Any]:
    """The members of a union, or else the type alone, with no annotations."""
    if get_origin(annotation) is Annotated:
        return alternatives(get_args(annotation)[0])
    if get_origin(annotation) in (Union, UnionType):
        return [kind for member in get_args(annotation) for kind in alternatives(member)]
    return [annotation]


def _has_numbers(annotation: Any) -> bool:
    return annotation in (float, int) or any(map(_has_numbers, get_args(annotation)))
