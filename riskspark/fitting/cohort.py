"""Other ways to make the fitters of a cohort, for callers that do not use the registry."""  # ALIAS

from collections.abc import Collection
from pathlib import Path
from typing import Any

from riskspark.fitting.fitter import Fitter, alias_setup
from riskspark.fitting.registry import FIT_TYPES

KEYS: dict[str, Any] = {name: FIT_TYPES[name].keys for name in ("piecewise", "cox", "fine_gray")}


def _cohort_fitter(kind: str, keys: Any, folder: Path, categories: Collection[str]) -> Fitter:
    return FIT_TYPES[kind].fitter(keys, alias_setup(folder, categories))


CohortFitter = _cohort_fitter
