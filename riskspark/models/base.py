"""The two kinds of model. No statistic knows more of a model than what these return."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from riskspark.core.arrays import TIE, Floats
from riskspark.core.errors import JobError
from riskspark.core.horizons import Horizon
from riskspark.inputs.people import People
from riskspark.models.hazards import CohortHazards, Hazards, Scores, projected


class _Named:
    name: str = ""
    """Goes in the `model` column of every table. The class's name by default."""

    columns: Sequence[str | tuple[str, ...]] = ()
    """The input columns that it reads. A tuple lists other names for one column; `people.has` tells which."""

    optional_columns: Sequence[str] = ()
    """Columns that it reads when the input has them."""

    notes: Sequence[str] = ()
    """What every run with this model should tell its reader."""

    reads_pedigrees = False

    special_codes: Mapping[str, Sequence[float]] = {}
    """By column, the numbers that are codes, such as 99 for unknown."""

    def describe(self) -> dict[str, Any]:
        """What the `runs` table records of this model. Must convert to JSON."""
        return {"type": f"{type(self).__module__}.{type(self).__qualname__}"}


class Model(_Named, ABC):
    """A model that gives cause-specific hazards. Subclass it, and pass an instance in `models`.

    The instance is pickled and sent to the executors, where `hazards` is called on each batch. A person's
    hazards must not depend on who else is in the batch.
    """

    @abstractmethod
    def hazards(self, people: People) -> Hazards:
        """The hazards of each person in the batch."""

    def average_hazards(self, people: People) -> Hazards | None:
        """Optionally, the hazards of an average person like each of these, for `scores.average_risk`."""
        return None

    def _risk(self, people: People, horizon: Horizon) -> Floats:
        """Absolute risk alone, for a model that builds on this one."""
        given, years = checked_hazards(self, self.hazards(people)), horizon.years(people.entry_age, None)
        hazards = CohortHazards(given, people.entry_age)
        within = (people.entry_age >= hazards.first_age - TIE) & (
            people.entry_age + years <= hazards.last_age + TIE
        )
        reason = f"{self.name} has no hazard for this row up to the horizon {horizon}: check its age and values"
        people.reject(~(hazards.valid & within), None, reason)
        risk, rows = np.full(len(people), np.nan), people.rejections.accepted
        risk[rows] = projected(given, hazards[rows], rows, people.entry_age[rows], years[rows])["absolute_risk"]
        return risk


class RiskModel(_Named, ABC):
    """A model that gives only absolute risks, and so gets the statistics that need only risks."""

    @abstractmethod
    def covers(self, horizon: Horizon) -> bool: ...

    @abstractmethod
    def scores(self, people: People, horizon: Horizon) -> Scores: ...

    def _risk(self, people: People, horizon: Horizon) -> Floats:
        return self.scores(people, horizon)["absolute_risk"]


AnyModel = Model | RiskModel


def has_risk_at(model: AnyModel, horizon: Horizon) -> bool:
    return isinstance(model, Model) or model.covers(horizon)


def checked_hazards(model: Model, given: object) -> Hazards:
    if not isinstance(given, Hazards):
        raise JobError(f"The model {model.name} must return riskspark.Hazards, not {type(given).__name__}.")
    return given
