"""Another model, brought to the level of a local cohort or of local rates."""

from collections.abc import Mapping
from copy import copy
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import expit, logit

from riskspark.core.arrays import CAUSES, Floats
from riskspark.core.horizons import Horizon
from riskspark.inputs.people import People
from riskspark.models.base import AnyModel, Model, RiskModel, absolute_risk, hazards_of
from riskspark.models.fitted.age_bands import VARIES_WITH_AGE
from riskspark.models.fitted.registry import on_bands
from riskspark.models.fitted.saved import ANY_LENGTH, Saved, saved_array, saved_causes
from riskspark.models.hazards import Hazards, HazardsByCause, Scores, count_periods


class BuiltOnAnother:
    """A model whose answer is made from that of a base model."""

    base: AnyModel


class Recalibrated(Saved, BuiltOnAnother):
    """A saved model that changes the answer of a base model, and reads the same columns.

    `entry` is the entry of a job's `models` that builds the base model again, with no other file.
    """

    kind = "recalibrated"

    def __init__(self, base: AnyModel, entry: Mapping[str, Any]) -> None:
        self.base = base
        self.entry = entry
        self.columns = base.columns
        self.optional_columns = base.optional_columns
        self.notes = base.notes
        self.reads_pedigrees = base.reads_pedigrees
        self.special_codes = base.special_codes

    def base_hazards(self, people: People) -> Hazards:
        """Return the hazards of the base model, which must be one that has them."""
        assert isinstance(self.base, Model)
        return hazards_of(self.base, self.people_for_base(people))

    def people_for_base(self, people: People) -> People:
        """Return the people with the years since entry that the base model had when this one was fitted.

        A model that was fitted at a landmark takes each row to be as of then, in a job without landmarks too.
        """
        if self.landmark is None:
            return people
        for_base = copy(people)
        if self.development is None:  # The first release fitted it to a base whose clock began again there.
            for_base.years_since_entry = None
        elif people.years_since_entry is None:
            landmark = Horizon.landmark(self.landmark)
            for_base.years_since_entry = np.full(
                len(people), landmark.value if landmark.kind == "years" else np.nan
            )
        return for_base


def layers_of(model: AnyModel) -> list[AnyModel]:
    """Return a model, then the one that it recalibrates or updates, and so on."""
    return [model, *layers_of(model.base)] if isinstance(model, BuiltOnAnother) else [model]


class HazardChange(NamedTuple):
    """What becomes of one cause's hazard."""

    how: str
    """Either "factor", which multiplies the base model's baseline, or "baseline", which replaces it."""
    values: Floats
    """The factor or the baseline in each band. NaN narrows the model's age range."""


class Rescaled(Recalibrated, Model):
    """The base model with each cause's baseline hazard multiplied by a factor, or replaced, in each band.

    A new baseline of the disease keeps the base model's relative hazards. A new baseline of the competing
    event drops them, because it is the mortality of the whole population.
    """

    def __init__(
        self, base: AnyModel, entry: Mapping[str, Any], edges: Floats, changes: Mapping[str, tuple[str, Floats]]
    ) -> None:
        super().__init__(base, entry)
        self.edges = edges
        self.changes = {cause: HazardChange(*change) for cause, change in changes.items()}
        if "competing" in changes:
            self.notes = [note for note in self.notes if "pure risk" not in note]
        has_new_level_by_age = len(edges) > 2 or self.changes["disease"].how == "baseline"
        if has_new_level_by_age:
            self.notes = [note for note in self.notes if not note.startswith(VARIES_WITH_AGE)]

    def hazards(self, people: People) -> Hazards:
        """Return the base model's hazards with the changes made, on the bands of both."""
        base = self.base_hazards(people)
        ages = np.union1d(base.ages, np.clip(self.edges, base.ages[0], base.ages[-1]))
        baselines = list(on_bands(base.ages, base.baselines, ages))
        relatives = list(base.relatives)
        within_base_ages = ~np.isnan(baselines[0])

        for cause, name in enumerate(CAUSES):
            if name not in self.changes:
                continue
            change = self.changes[name]
            values = on_bands(self.edges, change.values, ages)
            if cause == len(baselines):  # The base model has no hazard of this cause.
                if change.how == "factor":
                    continue
                baselines.append(np.zeros_like(baselines[0]))
                relatives.append(np.array(1.0))
            if change.how == "factor":
                baselines[cause] = baselines[cause] * values
            else:
                baselines[cause] = np.where(within_base_ages, values, np.nan)
                if name != "disease":
                    relatives[cause] = np.array(1.0)

        varies_with_age = count_periods(relatives) > 1
        rescaled = HazardsByCause(
            ages,
            baselines,
            relatives,
            stratum=base.stratum,
            period=on_bands(base.ages, base.period, ages) if varies_with_age else None,
            from_entry=base.from_entry,
            extra_scores=base.extra_scores,
        )
        rescaled.years_elapsed = base.years_elapsed
        return rescaled

    def parameters(self) -> dict[str, Any]:
        """Return the bands, each cause's change and the base model's entry."""
        changes = {cause: {change.how: change.values} for cause, change in self.changes.items()}
        return {"form": "rescaled", "breaks": self.edges, **changes, "model": self.entry}

    @classmethod
    def from_document(cls, document: Mapping[str, Any], base: AnyModel) -> Self:
        """Make the model that `parameters` wrote down."""
        edges = saved_array(document["breaks"], ANY_LENGTH)
        changes = {}
        for cause in saved_causes(document):
            how = "factor" if "factor" in document[cause] else "baseline"
            changes[cause] = HazardChange(how, saved_array(document[cause][how], len(edges) - 1, blanks=True))
        return cls(base, document["model"], edges, changes)


class LogisticRecalibration(Recalibrated, RiskModel):
    """The base model's risk at each horizon, recalibrated on the logistic scale.

        logit(risk) = intercept + slope * logit(base risk)

    A base risk of exactly 0 or 1 stays as it is. `lines` holds the intercept and the slope of each horizon.
    """

    def __init__(
        self, base: AnyModel, entry: Mapping[str, Any], lines: Mapping[Horizon, tuple[float, float]]
    ) -> None:
        super().__init__(base, entry)
        self.lines = lines

    def covers(self, horizon: Horizon) -> bool:
        """Return whether the model was recalibrated at this horizon."""
        return horizon in self.lines

    def scores(self, people: People, horizon: Horizon) -> Scores:
        """Return each person's recalibrated absolute risk."""
        intercept, slope = self.lines[horizon]
        base_risk = absolute_risk(self.base, self.people_for_base(people), horizon)
        recalibrated = expit(intercept + slope * logit(base_risk))
        return {"absolute_risk": np.where((base_risk > 0) & (base_risk < 1), recalibrated, base_risk)}

    def parameters(self) -> dict[str, Any]:
        """Return each horizon's line and the base model's entry."""
        lines = {}
        for horizon, (intercept, slope) in self.lines.items():
            lines[str(horizon)] = {"intercept": intercept, "slope": slope}
        return {"form": "logistic", "horizons": lines, "model": self.entry}

    @classmethod
    def from_document(cls, document: Mapping[str, Any], base: AnyModel) -> Self:
        """Make the model that `parameters` wrote down."""
        lines = {}
        for horizon, line in document["horizons"].items():
            lines[Horizon.parse(horizon)] = (float(line["intercept"]), float(line["slope"]))
        return cls(base, document["model"], lines)
