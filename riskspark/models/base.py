"""The two kinds of model: `Model` gives hazards, and `RiskModel` gives only risks.

The built-in models and a user's subclasses keep the same contract, and no statistic knows more of a model
than what it promises. A user's subclass may set any attribute that is not named here, so whatever else
riskspark needs of a model is a function of this module, and not a method.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from copy import copy, deepcopy
from typing import Any

import numpy as np

from riskspark.core.arrays import CAUSES, TIE, Floats
from riskspark.core.errors import JobError, listing, suggest
from riskspark.core.horizons import Horizon
from riskspark.inputs.people import BeyondHorizon, People
from riskspark.models.hazards import CARRIER_COLUMNS, CohortHazards, Hazards, Scores, projected

RISK_MODEL_COLUMNS = (
    "absolute_risk",
    "absolute_risk_se",
    "absolute_risk_lower",
    "absolute_risk_upper",
    "competing_absolute_risk",
    "pure_risk",
    "average_risk",
    *CARRIER_COLUMNS,
)
"""The columns of the table `scores` that a model without hazards can fill."""


class ModelBase:
    """What both kinds of model declare about themselves."""

    name: str = ""
    """The name in the `model` column of every table. By default it is the name of the class."""

    columns: Sequence[str | tuple[str, ...]] = ()
    """The input columns that it reads. A tuple lists other names for one column; `people.has` tells which."""

    optional_columns: Sequence[str] = ()
    """The columns that it reads when the input has them."""

    notes: Sequence[str] = ()
    """What every run with this model should tell its reader. Each note follows the model's name."""

    reads_pedigrees: bool = False
    """Whether it needs the job's table of relatives."""

    special_codes: Mapping[str, Sequence[float]] = {}
    """For each column, the numbers that are codes and not amounts, such as 99 for unknown."""

    def describe(self) -> dict[str, Any]:
        """Return what the table `runs` records of this model. It must convert to JSON."""
        return {"type": f"{type(self).__module__}.{type(self).__qualname__}"}


class Model(ModelBase, ABC):
    """A model that gives cause-specific hazards, and so gets every statistic.

    Subclass it, declare the columns that it reads, write `hazards`, and pass an instance among a job's
    `models`:

        import numpy as np

        import riskspark


        class FamilyHistory(riskspark.Model):
            name = "family-history"
            columns = ["affected_relatives"]

            def hazards(self, people):
                relatives = people.number("affected_relatives", low=0, high=20)
                return riskspark.Hazards(
                    ages=[20, 50, 70, 100],
                    disease=[0.001, 0.0025, 0.0035],
                    competing=[0.001, 0.007, 0.06],
                    relative=np.exp(0.5 * relatives),
                )


        results = riskspark.validate(riskspark.simulate_cohort(2_000), FamilyHistory())

    The instance is pickled and sent to the executors, where `hazards` is called on each batch. A person's
    hazards must not depend on who else is in the batch.

    Attributes:
        name: The name in the `model` column of every table. By default it is the name of the class.
        columns: The input columns that it reads. A tuple in the list gives other names for one column.
        optional_columns: The columns that it reads when the input has them; `people.has` tells.
        notes: What every run with this model should tell its reader.
        reads_pedigrees: Whether it needs the job's table of relatives.
        special_codes: For each column, the numbers that are codes and not amounts, such as 99 for unknown.
    """

    @abstractmethod
    def hazards(self, people: People) -> Hazards:
        """Return the hazards of each person in a batch.

        Args:
            people: The batch. Whatever is returned for a row that has been rejected is discarded.
        """

    def average_hazards(self, people: People) -> Hazards | None:
        """Return the hazards of an average person like each of these, or None if the model has none.

        They fill the column `average_risk` of the table `scores`.

        Args:
            people: The batch.
        """
        return None


class RiskModel(ModelBase, ABC):
    """A model that gives only absolute risks, and so gets the statistics that need no hazards.

    Subclass it, declare the columns that it reads, write `covers` and `scores`, and pass an instance among a
    job's `models`:

        import numpy as np

        import riskspark


        class FiveYearScore(riskspark.RiskModel):
            name = "five-year-score"
            columns = ["affected_relatives"]

            def covers(self, horizon):
                return horizon.kind == "years" and horizon.value == 5

            def scores(self, people, horizon):
                relatives = people.number("affected_relatives", low=0, high=20)
                log_odds = -6.0 + 0.03 * people.entry_age + 0.5 * relatives
                return {"absolute_risk": 1 / (1 + np.exp(-log_odds))}


        results = riskspark.validate(riskspark.simulate_cohort(2_000), FiveYearScore(), horizons=5)

    The instance is pickled and sent to the executors, where `scores` is called on each batch. A person's risk
    must not depend on who else is in the batch.

    Attributes:
        name: The name in the `model` column of every table. By default it is the name of the class.
        columns: The input columns that it reads. A tuple in the list gives other names for one column.
        optional_columns: The columns that it reads when the input has them; `people.has` tells.
        notes: What every run with this model should tell its reader.
        reads_pedigrees: Whether it needs the job's table of relatives.
        special_codes: For each column, the numbers that are codes and not amounts, such as 99 for unknown.
    """

    @abstractmethod
    def covers(self, horizon: Horizon) -> bool:
        """Return whether the model has a risk for this horizon.

        Args:
            horizon: Its `kind` is "years", "age" or "exit", and its `value` is that number of years or that
                age. `str(horizon)` is as the tables write it, such as "5" or "age:90".
        """

    @abstractmethod
    def scores(self, people: People, horizon: Horizon) -> Scores:
        """Return columns of the table `scores`, each with a value for every person in a batch.

        `absolute_risk` is required, and a row whose value there is no probability is rejected. The others are
        `absolute_risk_se`, `absolute_risk_lower`, `absolute_risk_upper`, `competing_absolute_risk`,
        `pure_risk`, `average_risk` and the probabilities of carrying a variant.

        Args:
            people: The batch. Whatever is returned for a row that has been rejected is discarded.
            horizon: A horizon that the model `covers`.
        """


AnyModel = Model | RiskModel


def has_risk_at(model: AnyModel, horizon: Horizon) -> bool:
    """Return whether a model gives a risk for this horizon. Hazards give one for every horizon."""
    return isinstance(model, Model) or model.covers(horizon)


def checked_hazards(model: Model, answer: object) -> Hazards:
    """Return a model's answer, if it is hazards of causes that a job knows."""
    if not isinstance(answer, Hazards):
        raise JobError(f"The model {model.name} must return riskspark.Hazards, not {type(answer).__name__}.")
    if len(answer.baselines) > len(CAUSES):
        raise JobError(
            f"The model {model.name} has hazards of {len(answer.baselines)} causes, but a job knows only "
            f"{listing(CAUSES)}: add the competing hazards together."
        )
    return answer


def years_since_entry(people: People) -> Floats:
    """Return the years that have passed since each person's entry, and reject the rows that do not tell."""
    if people.years_since_entry is None:
        return np.zeros(len(people))
    reason = "the model needs the years since entry: give each row as of entry, and the model's `landmarks`"
    people.reject(np.isnan(people.years_since_entry), None, reason)
    return people.years_since_entry


def hazards_now(model: Model, people: People, ask: Callable[[People], Hazards | None]) -> Hazards | None:
    """Return the checked answer of `model.hazards` or `model.average_hazards`, whichever `ask` is.

    Hazards by years since entry run on at a landmark. A fitted model sees to that itself. A user's class knows
    nothing of landmarks, so it is asked again with the ages at entry, and its hazards are taken up later.
    """
    if people.years_since_entry is None:
        answer = ask(people)
        return None if answer is None else checked_hazards(model, answer)

    rejections_before = deepcopy(people.rejections)
    answer = ask(people)
    if answer is None or not checked_hazards(model, answer).from_entry or answer.years_elapsed is not None:
        return answer
    vars(people.rejections).update(vars(rejections_before))
    years = years_since_entry(people)
    at_entry = copy(people)
    at_entry.entry_age = people.entry_age - years
    at_entry.years_since_entry = None
    answer = copy(checked_hazards(model, ask(at_entry)))
    answer.years_elapsed = years
    if years.any():
        answer.projection = None  # It would give the scores from entry.
    return answer


def hazards_of(model: Model, people: People) -> Hazards:
    """Return a model's checked hazards for a batch, on a clock that has run on to any landmark."""
    return checked_hazards(model, hazards_now(model, people, model.hazards))


def checked_scores(model: RiskModel, people: People, horizon: Horizon) -> Scores:
    """Return a risk model's scores for a batch, and reject the rows whose risks are no probabilities."""
    answer = model.scores(people, horizon)
    if not isinstance(answer, Mapping) or "absolute_risk" not in answer:
        raise JobError(f'The model {model.name} must return its scores as {{"absolute_risk": risks}}.')

    scores = {}
    for column, values in answer.items():
        if column not in RISK_MODEL_COLUMNS:
            hint = suggest(str(column), RISK_MODEL_COLUMNS) or f" It can give {listing(RISK_MODEL_COLUMNS)}."
            raise JobError(f"The model {model.name} gives an unknown score {column!r}.{hint}")
        scores[column] = np.asarray(values, dtype=np.float64)
        if scores[column].shape != (len(people),):
            raise JobError(
                f"The model {model.name} must give {column} for each of a batch's {len(people)} people, "
                f"but gives the shape {scores[column].shape}."
            )

    for column in ("absolute_risk", "competing_absolute_risk"):
        if column in scores:
            is_probability = (scores[column] >= 0) & (scores[column] <= 1)
            reason = f"{model.name} gives this row no {column} from 0 to 1: check its values"
            people.reject(~is_probability, None, reason)
    return scores


def absolute_risk(model: AnyModel, people: People, horizon: Horizon) -> Floats:
    """Return each person's absolute risk under either kind of model, for a model that builds on it.

    The rows for which the model has no risk are rejected.
    """
    if isinstance(model, RiskModel):
        return checked_scores(model, people, horizon)["absolute_risk"]

    answer = hazards_of(model, people)
    entry_age = people.entry_age
    years = horizon.years(entry_age, None)
    hazards = CohortHazards(answer, entry_age)
    reason = f"{model.name} has no hazard for this row up to the horizon {horizon}: check its age and values"
    people.reject(~(hazards.valid & (entry_age >= hazards.first_age - TIE)), None, reason)
    people.reject(~(entry_age + years <= hazards.last_age + TIE), None, BeyondHorizon(reason))

    accepted = people.rejections.accepted
    scores = projected(answer, hazards[accepted], accepted, entry_age[accepted], years[accepted])
    risk = np.full(len(people), np.nan)
    risk[accepted] = scores["absolute_risk"]
    return risk
