"""Which models a run fitted, and the words in which the report speaks of each."""

from dataclasses import dataclass
from typing import Any

from riskspark.report.finished import FinishedRun

_METHODS = {
    "cox": "Cox regression for each cause",
    "piecewise": "Poisson regression on bands of time for each cause",
    "fine_gray": "Fine and Gray's regression of the subdistribution hazard",
    "case_control": "logistic regression of a case-control study, joined to a registry's rates",
    "relative_risks": "published relative risks, joined to a registry's rates",
    "recalibrated": "recalibrating another model",
}
_WAYS_TO_ADD_MARKERS = {
    "offset": "with its hazard as an offset",
    "joint": "through their likelihood ratio, fitted to cases and non-cases together",
    "separate": "through their likelihood ratio, fitted to cases and non-cases apart",
    "independent": "through their likelihood ratio, as if they were independent of its factors",
    "shrinkage": "through their likelihood ratio under independence, raised to a fitted power",
}
_RATIOS_OTHER_THAN_HAZARD_RATIOS = {
    "fine_gray": "subdistribution hazard ratio",
    "case_control": "odds ratio",
    "relative_risks": "relative risk",
    "updated": "relative risk",
}


@dataclass(frozen=True)
class FittedModel:
    """A model that a run fitted, as the report describes it."""

    name: str
    method: str
    """How it was fitted, in words that can follow "By"."""
    ratio_name: str
    """What the exponential of one of its coefficients is, such as "hazard ratio"."""
    outcome_name: str = "the disease"

    @property
    def cause_names(self) -> dict[str, str]:
        """The words for each cause, by the name that the tables give it."""
        return {"disease": self.outcome_name, "competing": "the competing event"}


def fitted_models(run: FinishedRun) -> dict[str, FittedModel]:
    """Return the models that a fit job made, by name. Those that it only compares with them are left out."""
    models = {}
    for entry in run.settings["models"]:
        if entry.get("fitted_in") == run.run_id:
            ratio_name = _RATIOS_OTHER_THAN_HAZARD_RATIOS.get(entry["of"], "hazard ratio")
            models[entry["name"]] = FittedModel(entry["name"], _method(entry), ratio_name)
    return models


def is_cross_validated(run: FinishedRun) -> bool:
    """Return whether a fit job also validated its models, which it does if it has folds."""
    return bool(run.settings.get("analyses"))


def _method(entry: dict[str, Any]) -> str:
    if entry["of"] == "updated":
        return f"adding new markers to another model, {_WAYS_TO_ADD_MARKERS[entry['method']]}"
    return _METHODS.get(entry["of"], f"a fit of the type {entry['of']}")
