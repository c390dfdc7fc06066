"""A saved model is JSON. Its format is public: every later release must open it."""

import hashlib
import json
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from riskspark.core.errors import InputError, SetupError
from riskspark.core.locations import write_whole

FORMAT, FORMAT_VERSION = "riskspark-model", 1
NO_HAZARD = "it has no hazard of the disease"
"""Opens a note of a fit that every use of the model repeats."""


def _text(value: Any, indent: str = "") -> str:
    """One key a line, and one line for each list of plain values."""
    if isinstance(value, np.ndarray) and value.ndim == 1:
        return json.dumps(value.tolist()).replace("NaN", "null")
    value, deeper = list(value) if isinstance(value, np.ndarray) else value, indent + "  "
    if isinstance(value, Mapping) and value:
        lines = (f"{deeper}{json.dumps(str(key))}: {_text(each, deeper)}" for key, each in value.items())
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list | tuple) and any(
        isinstance(each, Mapping | list | tuple | np.ndarray) for each in value
    ):
        return "[\n" + ",\n".join(deeper + _text(each, deeper) for each in value) + f"\n{indent}]"
    if isinstance(value, list | tuple):
        value = [None if isinstance(each, float) and math.isnan(each) else each for each in value]
    return json.dumps(value, allow_nan=False, default=str)


def _digest(array: Any) -> str:
    return hashlib.sha256(np.asarray(array, np.float64).tobytes()).hexdigest()


class Saved(ABC):
    """A model that can be written down."""

    name: str
    kind: str
    """The `type` that made it."""
    provenance: Mapping[str, Any] = {}

    @abstractmethod
    def parameters(self) -> dict[str, Any]:
        """All that its risks depend on."""

    def describe(self) -> dict[str, Any]:
        digest = hashlib.sha256(json.dumps(self.parameters(), default=_digest).encode()).hexdigest()
        return {"type": "saved", "of": self.kind, "sha256": digest, "fitted_in": self.provenance.get("run_id")}

    def to_json(self) -> str:
        head = {"format": FORMAT, "format_version": FORMAT_VERSION, "name": self.name, "type": self.kind}
        return _text(head | {"provenance": self.provenance} | self.parameters()) + "\n"

    def save(self, path: str | Path) -> Path:
        """Write it as JSON, which any job can then list among its `models`."""
        path = Path(path)
        try:
            write_whole(path, self.to_json())
        except OSError as error:
            raise SetupError(f"Cannot save the model {self.name} as {path}: {error.strerror}.") from error
        return path

    def __repr__(self) -> str:
        return f"<riskspark model {self.name!r}: {self.kind}>"


def read_document(text: str, source: str) -> dict[str, Any]:
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source} is not a saved model: it is not whole JSON ({error}).") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{source} is not a saved model: give a file that a fit job wrote.")
    if document.get("format_version") not in range(1, FORMAT_VERSION + 1):
        raise InputError(f"{source} was saved by a later riskspark: upgrade to read it.")
    return document


def array(given: Any, *shape: int, blanks: bool = False) -> Any:
    """Numbers of a saved model. A length of -1 is any."""
    found = np.array(given, dtype=np.float64)
    if found.ndim != len(shape) or any(n not in (-1, m) for n, m in zip(shape, found.shape, strict=True)):
        raise ValueError(f"an array has the shape {found.shape}")
    if np.isinf(found).any() or (not blanks and np.isnan(found).any()):
        raise ValueError("an array lacks a number")
    return found
