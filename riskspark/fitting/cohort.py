"""Other ways to make the fitters of a cohort, for callers that do not use the registry."""  # ALIAS

from collections.abc import Collection
from functools import partial
from pathlib import Path
from typing import Any

from riskspark.fitting.fitter import Fitter, FitterSetup
from riskspark.fitting.registry import FIT_TYPES
from riskspark.models.catalogue import build_model

KEYS: dict[str, Any] = {name: FIT_TYPES[name].keys for name in ("piecewise", "cox", "fine_gray")}


def _cohort_fitter(kind: str, keys: Any, folder: Path, categories: Collection[str]) -> Fitter:
    return FIT_TYPES[kind].fitter(keys, FitterSetup(folder, partial(build_model, folder=folder), categories))


CohortFitter = _cohort_fitter
