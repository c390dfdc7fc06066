"""From an entry of a fit job's `models` to its `Fitter`. A new fit is a module and a line in `FIT_TYPES`."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

from riskspark.core.errors import JobError
from riskspark.core.settings import Settings
from riskspark.fitting import cohort
from riskspark.fitting.case_control import CaseControl, FromLiterature
from riskspark.fitting.fitter import Fitter, FitterSetup
from riskspark.fitting.logistic_recalibration import RiskRecalibration
from riskspark.fitting.recalibration import Recalibration, RecalibrationKeys
from riskspark.fitting.updating import UpdateKeys, Updating
from riskspark.models.catalogue import self_contained
from riskspark.models.fitted.literature import Literature
from riskspark.statistics.settings import ValidationSettings


class FitType(NamedTuple):
    """One value of `type` in a fit job's `models`."""

    keys: type[Settings]
    """The other keys of such an entry."""
    fitter: Callable[[Any, FitterSetup], Fitter]
    """Makes the fitter from those keys. It is usually the fitter's class."""


def _cohort(kind: str, keys: Any, setup: FitterSetup) -> Fitter:
    return cohort.CohortFitter(kind, keys, setup.folder, setup.categories)


def _recalibrated(keys: RecalibrationKeys, setup: FitterSetup) -> Fitter:
    base = setup.base_model(keys.model)
    entry = self_contained(keys.model, base, setup.folder)
    if keys.method == "logistic":
        job = ValidationSettings(horizons=list(setup.horizons), sampling=setup.sampling)
        return RiskRecalibration(job, base, entry)
    return Recalibration(keys, setup.folder, base, entry)


def _updated(keys: UpdateKeys, setup: FitterSetup) -> Fitter:
    base = setup.base_model(keys.model)
    return Updating(keys, base, self_contained(keys.model, base, setup.folder), setup.categories)


FIT_TYPES: dict[str, FitType] = {
    "piecewise": FitType(cohort.PiecewiseKeys, partial(_cohort, "piecewise")),
    "cox": FitType(cohort.CoxKeys, partial(_cohort, "cox")),
    "fine_gray": FitType(cohort.FineGrayKeys, partial(_cohort, "fine_gray")),
    "case_control": FitType(
        CaseControl.Keys, lambda keys, setup: CaseControl(keys, setup.folder, setup.categories)
    ),
    "relative_risks": FitType(Literature.Keys, lambda keys, setup: FromLiterature(keys, setup.folder)),
    "recalibrated": FitType(RecalibrationKeys, _recalibrated),
    "updated": FitType(UpdateKeys, _updated),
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
    given = dict(entry) if isinstance(entry, Mapping) else {}
    given.pop("type", None)
    name = str(given.pop("name", None) or type_name)

    fit_type = FIT_TYPES[type_name]
    keys = fit_type.keys.parse(given, f"models.{name}")
    try:
        fitter = fit_type.fitter(keys, setup)
    except JobError as error:
        raise JobError(f"models.{name}: {error}") from None
    fitter.name = name
    return fitter
