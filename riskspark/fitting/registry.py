"""From an entry of a fit job's `models` to its `Fitter`. A new fit is a module and a line in `FIT_TYPES`."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from riskspark.core.errors import JobError
from riskspark.core.settings import Settings
from riskspark.fitting.case_control import CaseControlFitter, CaseControlKeys
from riskspark.fitting.cox import CoxFitter, CoxKeys
from riskspark.fitting.fine_gray import FineGrayFitter, FineGrayKeys
from riskspark.fitting.fitter import Fitter, FitterSetup
from riskspark.fitting.literature import literature_fitter
from riskspark.fitting.piecewise import PiecewiseFitter, PiecewiseKeys
from riskspark.fitting.recalibration import RecalibrationKeys, recalibration_fitter
from riskspark.fitting.updating import UpdateFitter, UpdateKeys
from riskspark.models.fitted.literature import Literature


class FitType(NamedTuple):
    """One value of `type` in a fit job's `models`."""

    keys: type[Settings]
    """The other keys of such an entry."""
    fitter: Callable[[Any, FitterSetup], Fitter]
    """Makes the fitter from those keys. It is usually the fitter's class."""


FIT_TYPES: dict[str, FitType] = {
    "piecewise": FitType(PiecewiseKeys, PiecewiseFitter),
    "cox": FitType(CoxKeys, CoxFitter),
    "fine_gray": FitType(FineGrayKeys, FineGrayFitter),
    "case_control": FitType(CaseControlKeys, CaseControlFitter),
    "relative_risks": FitType(Literature.Keys, literature_fitter),
    "recalibrated": FitType(RecalibrationKeys, recalibration_fitter),
    "updated": FitType(UpdateKeys, UpdateFitter),
}


def _type_of(entry: Any) -> str | None:
    """Return the type that an entry names, for which its name may stand in. A model object has none."""
    if isinstance(entry, str):
        return entry
    if isinstance(entry, Mapping):
        return str(entry.get("type", entry.get("name", "")))
    return None


def needs_fit(entry: Any) -> bool:
    """Say whether an entry of `models` is to be fitted. Any other is for `models.catalogue.build_model`."""
    return _type_of(entry) in FIT_TYPES


def build_fitter(entry: Any, setup: FitterSetup) -> Fitter:
    """Make the named fitter of an entry that `needs_fit`. It makes every check that needs no rows."""
    type_name = str(_type_of(entry))
    written = dict(entry) if isinstance(entry, Mapping) else {}
    written.pop("type", None)
    name = str(written.pop("name", None) or type_name)

    fit_type = FIT_TYPES[type_name]
    keys = fit_type.keys.parse(written, f"models.{name}")
    try:
        fitter = fit_type.fitter(keys, setup)
    except JobError as error:
        raise JobError(f"models.{name}: {error}") from None
    fitter.name = name
    return fitter
