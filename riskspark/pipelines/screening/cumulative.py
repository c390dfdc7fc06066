"""The risk over several rounds of screening, as in the supplement of Sprague et al. (2023).

Screens are at the start and after each interval, until before the horizon. From round to round age advances,
`interval` is the scenario's, and all else stays as it is. With p_k the risk of the outcome in round k, and c_k
that of a competing event,

    cumulative risk = sum over k of (1 - c_k) p_k * product over j < k of (1 - c_j) (1 - p_j).

The formula as published leaves (1 - c_j) out of the product, and so is a little higher.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import TIE, Floats
from riskspark.core.errors import JobError
from riskspark.core.horizons import Horizon
from riskspark.core.settings import Value
from riskspark.formulas.formula import Formula, Predictor
from riskspark.formulas.variables import Variables
from riskspark.statistics.inference import LARGEST_EXPONENT

CHANGING_COLUMNS = ("age", "interval")
"""The columns that differ between rounds or between scenarios."""


@dataclass(frozen=True)
class Scenario:
    """Screening at a fixed interval in years, up to a horizon."""

    interval: float
    horizon: Horizon

    @property
    def name(self) -> str:
        """What the result tables call it."""
        return f"every-{self.interval:g}"

    @property
    def rounds(self) -> int:
        """The number of screens: one at the start, and one after each interval that ends before the horizon."""
        return math.ceil(self.horizon.value / self.interval - TIE)


class _Dependence(NamedTuple):
    """Which of the `CHANGING_COLUMNS` a term reads."""

    on_age: bool
    on_interval: bool


@dataclass(frozen=True)
class RoundRisk:
    """The risk of one event in a round, by a logistic regression."""

    formula: Formula
    beta: Floats
    """The coefficients as [imputed set, term], with the intercept first."""

    def pooled(self, variables: Variables) -> Floats:
        """Return the risk at each exam itself, by the mean of the sets' coefficients."""
        beta = self.beta.mean(axis=0)
        slopes = beta[1:]
        return _expit(beta[0] + Predictor(self.formula, slopes, centre=np.zeros_like(slopes))(variables))

    @cached_property
    def columns_by_dependence(self) -> dict[_Dependence, list[int]]:
        """The positions of the formula's columns, grouped by whether they read age and interval."""
        positions = defaultdict(list)
        for position, column in enumerate(self.formula.columns):
            names: set[str] = set()
            for factor, _ in column:
                names.update(self.formula.factors[factor].reads)
            positions[_Dependence("age" in names, "interval" in names)].append(position)
        return dict(positions)


def _expit(log_odds: Floats) -> Floats:
    """Return the risk. This is several times as fast as SciPy's `expit`."""
    return 1 / (1 + np.exp(np.minimum(-log_odds, LARGEST_EXPONENT)))


class _Round(NamedTuple):
    """One round of one scenario, for some exams."""

    years_from_start: float
    interval: float
    variables: Variables


class _RiskInRounds:
    """One event's risk in any round, for some exams and by one imputed set's coefficients.

    Most terms are the same in many rounds, so each part of the log odds is computed once and kept.
    """

    def __init__(self, risk: RoundRisk, set_number: int) -> None:
        self._risk = risk
        self._intercept = risk.beta[set_number, 0]
        self._slopes = risk.beta[set_number, 1:]
        self._parts: dict[tuple[float | None, float | None], Floats] = {}

    def __call__(self, this_round: _Round) -> Floats:
        log_odds = self._intercept + self._risk.formula.offset(this_round.variables)
        for dependence, columns in self._risk.columns_by_dependence.items():
            years = this_round.years_from_start if dependence.on_age else None
            interval = this_round.interval if dependence.on_interval else None
            if (years, interval) not in self._parts:
                self._parts[years, interval] = self._part(columns, this_round.variables)
            log_odds += self._parts[years, interval]
        return _expit(log_odds)

    def _part(self, columns: list[int], variables: Variables) -> Floats:
        formula = self._risk.formula
        of_columns = replace(formula, columns=tuple(formula.columns[position] for position in columns))
        part = np.zeros(variables.rows)
        for slope, column in zip(self._slopes[columns], of_columns.values(variables), strict=True):
            part += slope * column
        return part


class CumulativeRisks(NamedTuple):
    """The cumulative risks by both formulas, each as [scenario, exam]."""

    risk: Floats
    as_published: Floats


def cumulative_risks(
    by_cause: Sequence[RoundRisk],
    set_number: int,
    variables: Variables,
    scenarios: Sequence[Scenario],
    held: Mapping[str, Value],
) -> CumulativeRisks:
    """Project from each exam, by one imputed set's coefficients and with the `held` columns set to one value.

    `by_cause` has the risk of the outcome, and then any of a competing event. Without that, c is 0.
    """
    for name, value in held.items():
        variables = variables.holding(name, value)
    risk_of_outcome = _RiskInRounds(by_cause[0], set_number)
    risk_of_competing = _RiskInRounds(by_cause[1], set_number) if len(by_cause) > 1 else None

    shape = (len(scenarios), variables.rows)
    totals = CumulativeRisks(np.zeros(shape), np.zeros(shape))
    for scenario, risk, as_published in zip(scenarios, *totals, strict=True):
        at_interval = variables.holding("interval", scenario.interval)
        free_of_both = np.ones(variables.rows)
        free_of_outcome = np.ones(variables.rows)
        for round_number in range(scenario.rounds):
            years = scenario.interval * round_number
            at_later_age = at_interval.setting("age", variables.numbers["age"] + years)
            this_round = _Round(years, scenario.interval, at_later_age)
            p = risk_of_outcome(this_round)
            no_competing_event = 1 - risk_of_competing(this_round) if risk_of_competing else 1.0

            outcome_in_round = no_competing_event * p
            risk += free_of_both * outcome_in_round
            as_published += free_of_outcome * outcome_in_round
            no_outcome = 1 - p
            free_of_outcome *= no_outcome
            free_of_both *= no_outcome
            free_of_both *= no_competing_event
        if np.isnan(risk).any():
            raise JobError(
                f"The model has no risk under {scenario.name}: check that `intervals` and `hold` give values "
                "that its categories have, and that its terms are finite at later ages."
            )
    return totals
