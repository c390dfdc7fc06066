"""The saved form of a model. It is JSON, and its format is public: every later release must open it."""

import hashlib
import json
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from riskspark.core.arrays import CAUSES, Floats
from riskspark.core.errors import InputError, SetupError
from riskspark.core.locations import write_whole
from riskspark.formulas.formula import Formula
from riskspark.inputs.people import People
from riskspark.models.base import years_since_entry
from riskspark.models.fitted.development import Development

FORMAT = "riskspark-model"
FORMAT_VERSION = 1

NO_HAZARD = "it has no hazard of the disease"
"""The opening words of those notes of a fit that every use of the model repeats."""

DECIMALS_OF_AN_AGE = 10

ANY_LENGTH = -1
"""Stands in an expected shape for an axis whose length is not known."""


class Saved(ABC):
    """A model that can be written down."""

    name: str
    """The name in the `model` column of every table."""
    kind: str
    """The `type` of the fit that made it."""
    provenance: Mapping[str, Any] = {}
    """Where it came from, such as the run that fitted it and that run's notes."""
    formulas: Sequence[Formula] = ()
    """Its own formulas, without those of any model that it builds on."""
    development: Development | None = None
    """What it remembers of the data that it was fitted to. A file from the first release has none."""

    @property
    def landmark(self) -> str | None:
        """The landmark at which it was fitted, if any. To this model, that is everyone's entry."""
        return self.provenance.get("landmark")

    def years_elapsed(self, people: People) -> Floats:
        """Return the years from what this model takes as each person's entry, to the start of her risk."""
        return np.zeros(len(people)) if self.landmark else years_since_entry(people)

    def age_at_entry(self, people: People) -> Floats:
        """Return what `entry_age` means in this model's formulas, which stays the same as time goes on."""
        if self.landmark or people.years_since_entry is None:
            return people.entry_age
        # Without the rounding, 50 + 3.3 - 3.3 could fall into the band below 50.
        years = self.years_elapsed(people)
        return np.where(years == 0, people.entry_age, np.round(people.entry_age - years, DECIMALS_OF_AN_AGE))

    @abstractmethod
    def parameters(self) -> dict[str, Any]:
        """Return all that its risks depend on."""

    def describe(self) -> dict[str, Any]:
        """Return what the table `runs` records of this model, with a digest of its parameters."""
        parameters = json.dumps(self.parameters(), default=_array_digest)
        digest = hashlib.sha256(parameters.encode()).hexdigest()
        return {"type": "saved", "of": self.kind, "sha256": digest, "fitted_in": self.provenance.get("run_id")}

    def to_json(self) -> str:
        """Return the text of the model's file."""
        heading = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "name": self.name,
            "type": self.kind,
            "provenance": self.provenance,
        }
        development = {"development": self.development.document()} if self.development else {}
        return _json_text(heading | self.parameters() | development) + "\n"

    def save(self, path: str | Path) -> Path:
        """Write the model as JSON, which any job can then list among its `models`, and return the path.

        Args:
            path: The file to write, on the driver.
        """
        path = Path(path)
        try:
            write_whole(path, self.to_json())
        except OSError as error:
            raise SetupError(f"Cannot save the model {self.name} as {path}: {error.strerror}.") from error
        return path

    def __repr__(self) -> str:
        return f"<riskspark model {self.name!r}: {self.kind}>"


def read_document(text: str, source: str) -> dict[str, Any]:
    """Parse the text of a saved model, and check that this release knows its format."""
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source} is not a saved model: it is not whole JSON ({error}).") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{source} is not a saved model: give a file that a fit job wrote.")
    if document.get("format_version") not in range(1, FORMAT_VERSION + 1):
        raise InputError(f"{source} was saved by a later riskspark: upgrade to read it.")
    return document


def saved_causes(document: Mapping[str, Any]) -> list[str]:
    """Return the causes that a saved model must have entries for: the disease, and any others that it names."""
    return [CAUSES[0], *(cause for cause in CAUSES[1:] if cause in document)]


def saved_array(values: ArrayLike, *shape: int, blanks: bool = False) -> Floats:
    """Return numbers of a saved model, or raise ValueError unless they are finite and have this shape.

    With `blanks`, a null is allowed, and becomes NaN.
    """
    numbers = np.array(values, dtype=np.float64)
    lengths_fit = all(
        wanted in (ANY_LENGTH, length) for wanted, length in zip(shape, numbers.shape, strict=False)
    )
    if numbers.ndim != len(shape) or not lengths_fit:
        raise ValueError(f"an array has the shape {numbers.shape}")
    if np.isinf(numbers).any() or (not blanks and np.isnan(numbers).any()):
        raise ValueError("an array lacks a number")
    return numbers


def _json_text(value: object, indent: str = "") -> str:
    """Return JSON with one key to a line, and one line for each list of plain values. NaN becomes null."""
    if isinstance(value, np.ndarray):
        if value.ndim == 1:
            return json.dumps(value.tolist()).replace("NaN", "null")
        value = list(value)

    deeper = indent + "  "
    if isinstance(value, Mapping) and value:
        lines = [f"{deeper}{json.dumps(str(key))}: {_json_text(item, deeper)}" for key, item in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list | tuple):
        if any(isinstance(item, Mapping | list | tuple | np.ndarray) for item in value):
            lines = [deeper + _json_text(item, deeper) for item in value]
            return "[\n" + ",\n".join(lines) + f"\n{indent}]"
        value = [None if isinstance(item, float) and math.isnan(item) else item for item in value]
    return json.dumps(value, allow_nan=False, default=str)


def _array_digest(values: ArrayLike) -> str:
    """Return a digest of an array's bytes, which is much quicker to make than its text."""
    return hashlib.sha256(np.asarray(values, np.float64).tobytes()).hexdigest()
