"""What a statistic sees: a batch of accepted people, with each model's prediction for them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np

from riskspark.core.arrays import CENSORED, TIE, Floats, Ints, Mask
from riskspark.core.horizons import Horizon
from riskspark.formulas.variables import Variables
from riskspark.inputs.values import Labels
from riskspark.models.hazards import CohortHazards


@dataclass(frozen=True)
class Prediction:
    """One model's view of a batch. Risks run from entry over the job's first horizon."""

    risks: Floats
    """The absolute risks, as [cause, person]. They are NaN for a cause that the model does not predict."""
    cumulative_hazard: Floats | None = None
    hazards: CohortHazards | None = None
    later: dict[Horizon, Floats] = field(default_factory=dict)
    """The disease's risk at the job's other horizons in years, or NaN where the model does not reach one."""
    last_age: Floats | None = None
    """The last age for which the model has a hazard. An outline keeps it in place of the hazards."""
    fold: Ints | None = None
    """Each person's fold, if the model was fitted anew without each. It ranks people only within a fold."""

    @property
    def risk(self) -> Floats:
        """The absolute risk of the disease."""
        return self.risks[0]

    @property
    def last_age_with_hazard(self) -> Floats | None:
        """Each person's last age with a hazard, or None for a model that has only risks."""
        return self.hazards.last_age if self.hazards else self.last_age

    def outline(self, rows: Mask) -> "Prediction":
        """Return the risks of these people, without their hazards."""
        last_age = self.last_age_with_hazard
        return Prediction(
            self.risks[:, rows],
            later={horizon: risk[rows] for horizon, risk in self.later.items()},
            last_age=None if last_age is None else last_age[rows],
            fold=None if self.fold is None else self.fold[rows],
        )


@dataclass(frozen=True)
class Study:
    """The part of a batch that only a fit sees."""

    variables: Variables
    start: Floats
    """Years from the person's entry to this row's."""
    person: Ints
    """A number that the rows of one person, or of one matched set, share. They are all in this batch."""
    fold: Ints

    def __getitem__(self, rows: Mask) -> "Study":
        return Study(self.variables[rows], self.start[rows], self.person[rows], self.fold[rows])


@dataclass(frozen=True)
class Batch:
    """Some of the accepted people. Every array has one value for each, and times are in years."""

    entry_age: Floats
    follow_up: Floats
    event: Ints
    horizon: Floats
    """Years from entry to the first horizon."""
    potential_follow_up: Floats | None = None
    labels: dict[str, Labels] = field(default_factory=dict)
    """The columns that are read as categories, by name."""
    numbers: dict[str, Floats] = field(default_factory=dict)
    """The columns that are read as numbers, by name."""
    predictions: dict[str, Prediction] = field(default_factory=dict)
    """Each model's prediction, by the model's name."""
    sampling_weight: Floats | None = None
    units: Labels | None = None
    """Each person's sampling stratum and cluster."""
    study: Study | None = None
    censoring_variables: Variables | None = None
    """The columns that the job key `censoring` names: the labels of its strata, and its formula's variables."""

    def __len__(self) -> int:
        return len(self.entry_age)

    def __getitem__(self, rows: Mask) -> "Batch":
        def select(columns: Sequence[Any]) -> Any:
            (column,) = columns
            has_cause_axis = isinstance(column, np.ndarray) and column.ndim == 2
            return column[:, rows] if has_cause_axis else column[rows]

        return _column_by_column([self], select)

    @staticmethod
    def joined(batches: Sequence["Batch"]) -> "Batch":
        """Return one batch with the people of all of these."""

        def join(columns: Sequence[Any]) -> Any:
            if isinstance(columns[0], np.ndarray):
                return np.concatenate(columns, axis=-1)
            return columns[0].joined(columns)

        return _column_by_column(batches, join)

    @cached_property
    def memo(self) -> dict[Any, Any]:
        """A store for work that the statistics of one pass share."""
        return {}

    @property
    def weight(self) -> Floats:
        """Each person's sampling weight, which is 1 in a cohort without weights."""
        return np.ones(len(self)) if self.sampling_weight is None else self.sampling_weight

    def hazards(self, model: str) -> CohortHazards:
        """Return the hazards of a model that has them."""
        hazards = self.predictions[model].hazards
        assert hazards is not None
        return hazards

    def years_in_range(self, model: str) -> Floats:
        """Return the years from entry to the model's last age, which are infinite if it has only risks."""
        last_age = self.predictions[model].last_age_with_hazard
        return (np.inf if last_age is None else last_age) - self.entry_age

    def followed(self, *models: str) -> tuple[Floats, Ints]:
        """Return the follow-up and the event, censored where the first of these models runs out of ages."""
        limit = np.min([self.years_in_range(model) for model in models], axis=0)
        event = np.where(self.follow_up > limit + TIE, CENSORED, self.event).astype(self.event.dtype)
        return np.minimum(self.follow_up, limit), event

    def outline(self, rows: Mask) -> "Batch":
        """Return these people without their hazards: small enough to collect, and enough to group them."""
        return Batch(
            self.entry_age[rows],
            self.follow_up[rows],
            self.event[rows],
            self.horizon[rows],
            labels={name: labels[rows] for name, labels in self.labels.items()},
            predictions={model: prediction.outline(rows) for model, prediction in self.predictions.items()},
            sampling_weight=None if self.sampling_weight is None else self.sampling_weight[rows],
            units=None if self.units is None else self.units[rows],
            censoring_variables=None if self.censoring_variables is None else self.censoring_variables[rows],
        )


def _column_by_column(parts: Sequence[Any], combine: Callable[[Sequence[Any]], Any]) -> Any:
    """Build a batch, or a part of one, in which each column is `combine` of that column in all the `parts`."""
    first = parts[0]
    if first is None:
        return None
    if isinstance(first, dict):
        return {key: _column_by_column([part[key] for part in parts], combine) for key in first}
    if isinstance(first, Batch | Prediction | Study):
        members = {}
        for member in fields(first):
            members[member.name] = _column_by_column([getattr(part, member.name) for part in parts], combine)
        return type(first)(**members)
    return combine(parts)
