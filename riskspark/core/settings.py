"""What every group of job-file keys shares: its types, and errors that say what to write."""

from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Self, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    PrivateAttr,
    ValidationError,
    model_validator,
)

from riskspark.core.errors import JobError, listing, suggest
from riskspark.core.horizons import Horizon
from riskspark.core.limits import Limits, default_limits


def as_list(given: Any) -> Any:
    if hasattr(given, "tolist"):
        given = given.tolist()
    return list(given) if isinstance(given, list | tuple | range) else [given]


def _distinct(values: list[Any]) -> list[Any]:
    for index, value in enumerate(values):
        if value in values[:index]:
            raise ValueError(f"{value} is listed twice")
    return values


def increasing(values: list[float]) -> list[float]:
    if any(a >= b for a, b in pairwise(values)):
        raise ValueError(f"write the cut points in increasing order, not {values}")
    return values


def _risk(value: float) -> float:
    if not 0 < value < 1:
        raise ValueError(f"{value:g} is not between 0 and 1: write risks as probabilities, 0.02 for 2%")
    return value


def _path_text(given: Any) -> Any:
    # A Path forgets its leading "./", which is what tells a folder from a catalog name.
    return str(given.absolute()) if isinstance(given, Path) else given


T = TypeVar("T")
Listed = Annotated[list[T], BeforeValidator(as_list), AfterValidator(_distinct)]
HorizonKey = Annotated[Horizon, PlainValidator(Horizon.parse), PlainSerializer(str)]
LandmarkKey = Annotated[Horizon, PlainValidator(Horizon.landmark), PlainSerializer(str)]
Location = Annotated[str, Field(min_length=1), BeforeValidator(_path_text)]
Probabilities = Annotated[Listed[Annotated[float, AfterValidator(_risk)]], AfterValidator(increasing)]
FormulaText = Annotated[
    str,
    Field(min_length=1),
    BeforeValidator(lambda given: "1" if given == 1 else given.strip() if isinstance(given, str) else given),
]
Value = str | bool | int | float


class Settings(BaseModel):
    """Keys that are fixed once read. An unknown key is an error that suggests the nearest known one."""

    model_config = ConfigDict(
        frozen=True, allow_inf_nan=False, arbitrary_types_allowed=True, use_attribute_docstrings=True
    )

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if not isinstance(given, Mapping | cls):
            names = sorted(cls.model_fields, key=lambda key: key not in ("path", "table"))
            raise ValueError(f"expected keys with values ({listing(names)}), not {given!r}")
        for key in given if isinstance(given, Mapping) else ():
            if key not in cls.model_fields:
                hint = suggest(str(key), cls.model_fields) or f" The keys are {listing(cls.model_fields)}."
                under: Any = cls.model_fields.get("input")
                if under and key in under.annotation.model_fields:
                    hint = " It belongs under `input`."
                raise ValueError(f"unknown key {key!r}.{hint}")
        return given

    @classmethod
    def parse(cls, given: Any, where: str = "") -> Self:
        try:
            return cls.model_validate(given)
        except ValidationError as error:
            raise JobError("\n".join(_explain(fault, where) for fault in error.errors()[:10])) from None


class RunSettings(Settings):
    """The settings of a whole run. Beside the job file's keys they carry the run's `Limits`."""

    _size_limits: Limits = PrivateAttr(default_factory=default_limits)

    @property
    def size_limits(self) -> Limits:
        """The sizes that bound the run's memory and time."""
        return self._size_limits


def _explain(fault: Any, where: str) -> str:
    key = ".".join(filter(None, [where, *(part for part in fault["loc"] if isinstance(part, str))]))
    if fault["type"] == "missing":
        return f"{key}: this key is required."
    if fault["type"] == "value_error":
        message = str(fault["ctx"]["error"])
    else:
        message = f"{fault['msg'].replace('Input should', 'should')}, not {fault['input']!r:.80}"
    return (f"{key}: " if key else "") + message + ("" if message.endswith((".", "?")) else ".")
