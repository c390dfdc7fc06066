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

_PROBLEMS_IN_AN_ERROR = 10


def as_list(value: Any) -> Any:
    """Return a list, an array or a range as a list, and a single value as a list of one."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    return list(value) if isinstance(value, list | tuple | range) else [value]


def _distinct(values: list[Any]) -> list[Any]:
    for index, value in enumerate(values):
        if value in values[:index]:
            raise ValueError(f"{value} is listed twice")
    return values


def increasing(values: list[float]) -> list[float]:
    """Return cut points, or raise if they are not in increasing order."""
    if any(earlier >= later for earlier, later in pairwise(values)):
        raise ValueError(f"write the cut points in increasing order, not {values}")
    return values


def _risk(value: float) -> float:
    if not 0 < value < 1:
        raise ValueError(f"{value:g} is not between 0 and 1: write risks as probabilities, 0.02 for 2%")
    return value


def _path_as_text(value: Any) -> Any:
    # A Path forgets its leading "./", which is what tells a folder from a catalog name.
    return str(value.absolute()) if isinstance(value, Path) else value


def _formula_as_text(value: Any) -> Any:
    if value == 1:  # YAML reads the formula of no terms as a number.
        return "1"
    return value.strip() if isinstance(value, str) else value


T = TypeVar("T")
Listed = Annotated[list[T], BeforeValidator(as_list), AfterValidator(_distinct)]
HorizonKey = Annotated[Horizon, PlainValidator(Horizon.parse), PlainSerializer(str)]
LandmarkKey = Annotated[Horizon, PlainValidator(Horizon.landmark), PlainSerializer(str)]
Location = Annotated[str, Field(min_length=1), BeforeValidator(_path_as_text)]
Probabilities = Annotated[Listed[Annotated[float, AfterValidator(_risk)]], AfterValidator(increasing)]
FormulaText = Annotated[str, Field(min_length=1), BeforeValidator(_formula_as_text)]
Value = str | bool | int | float


class Settings(BaseModel):
    """Keys that are fixed once read. An unknown key is an error that suggests the nearest known one."""

    model_config = ConfigDict(
        frozen=True, allow_inf_nan=False, arbitrary_types_allowed=True, use_attribute_docstrings=True
    )

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, keys: Any) -> Any:
        if isinstance(keys, cls):
            return keys
        if not isinstance(keys, Mapping):
            likeliest_first = sorted(cls.model_fields, key=lambda key: key not in ("path", "table"))
            raise ValueError(f"expected keys with values ({listing(likeliest_first)}), not {keys!r}")
        for key in keys:
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {key!r}.{cls._hint_for(key)}")
        return keys

    @classmethod
    def _hint_for(cls, unknown_key: Any) -> str:
        input_field: Any = cls.model_fields.get("input")
        if input_field and unknown_key in input_field.annotation.model_fields:
            return " It belongs under `input`."
        return suggest(str(unknown_key), cls.model_fields) or f" The keys are {listing(cls.model_fields)}."

    @classmethod
    def parse(cls, keys: Any, where: str = "") -> Self:
        """Check a user's keys and return them as settings. `where` is their place in the job, for an error."""
        try:
            return cls.model_validate(keys)
        except ValidationError as error:
            lines = [_explain(problem, where) for problem in error.errors()[:_PROBLEMS_IN_AN_ERROR]]
            raise JobError("\n".join(lines)) from None


class RunSettings(Settings):
    """The settings of a whole run. Beside the job file's keys they carry the run's `Limits`."""

    _size_limits: Limits = PrivateAttr(default_factory=default_limits)

    @property
    def size_limits(self) -> Limits:
        """The sizes that bound the run's memory and time."""
        return self._size_limits


def _explain(problem: Any, where: str) -> str:
    """Return one of pydantic's errors as a sentence that starts with the key."""
    names = [where, *(part for part in problem["loc"] if isinstance(part, str))]
    key = ".".join(filter(None, names))
    if problem["type"] == "missing":
        return f"{key}: this key is required."
    if problem["type"] == "value_error":
        message = str(problem["ctx"]["error"])
    else:
        message = f"{problem['msg'].replace('Input should', 'should')}, not {problem['input']!r:.80}"
    if not message.endswith((".", "?")):
        message += "."
    return f"{key}: {message}" if key else message
