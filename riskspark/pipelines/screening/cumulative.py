"""Risk over several rounds, with age advancing and all else fixed."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from riskspark.core.arrays import TIE, Floats
from riskspark.core.errors import InputError, JobError, listing
from riskspark.core.horizons import Horizon
from riskspark.formulas.expressions import Variables, number_in
from riskspark.formulas.formula import Formula, Predictor
from riskspark.imputation.variables import Profile
from riskspark.inputs.values import spelling

_CHANGING = ("age", "interval")


def _expit(linear: Floats) -> Floats:
    return 1 / (1 + np.exp(np.minimum(-linear, 700)))  # several times as fast as SciPy's


@dataclass(frozen=True)
class RoundRisk:
    """One regression's coefficients as [set, term], the intercept first."""

    formula: Formula
    beta: Floats

    def pooled(self, variables: Variables) -> Floats:
        """The risk at this exam, by the mean coefficients."""
        beta = self.beta.mean(axis=0)
        return _expit(beta[0] + Predictor(self.formula, beta[1:], 0 * beta[1:])(variables))

    @cached_property
    def _parts(self) -> dict[tuple[bool, ...], list[int]]:
        """The columns, by which of age and interval they depend on."""
        found: dict[tuple[bool, ...], list[int]] = {}
        for at, column in enumerate(self.formula.columns):
            names = {name for k, _ in column for name in self.formula.factors[k].reads}
            found.setdefault(tuple(name in names for name in _CHANGING), []).append(at)
        return found

    def later(self, number: int, now: Variables, state: tuple[float, float], known: dict[Any, Any]) -> Floats:
        """By one set's coefficients. `known` keeps the parts that another round shares."""
        linear = self.beta[number, 0] + self.formula.offset(now)
        for depends, columns in self._parts.items():
            key = id(self), depends, tuple(value for value, used in zip(state, depends, strict=True) if used)
            if key not in known:
                part = replace(self.formula, columns=tuple(self.formula.columns[at] for at in columns))
                known[key] = sum(
                    b * x for b, x in zip(self.beta[number, 1:][columns], part.values(now), strict=True)
                )
            linear += known[key]
        return _expit(linear)


@dataclass(frozen=True)
class Scenario:
    interval: float
    horizon: Horizon

    @property
    def name(self) -> str:
        return f"every-{self.interval:g}"

    @property
    def rounds(self) -> int:
        """Screens at the start, and after each interval until the horizon."""
        return math.ceil(self.horizon.value / self.interval - TIE)


def check_projected(name: str, wanted: Sequence[Any], profile: Profile, sample: Variables) -> list[str]:
    """A value to project under must be like those that were fitted to. Returns notes."""
    levels = profile.levels.get(name)
    for value in (it for it in wanted if levels and spelling(it) not in map(spelling, levels)):
        years = " Give intervals in years, as 1, 2 and 3." * (name == "interval")
        raise InputError(
            f"No exam has the {name} {value!r} to project under: they have "
            f"{listing(sorted(levels or ()))}.{years}"
        )
    if name not in profile.values or not wanted:
        return []
    low, high = np.nanmin(sample.numbers[name]), max(profile.values[name])
    outside = {it for it in wanted if not low <= number_in(it) <= high}
    if name == "interval" and outside == set(wanted) and low > 2 * max(wanted):
        raise InputError(
            f"The exams' intervals are {low:g} to {high:g}: give them in years, or set input.units."
        )
    return [
        f"The exams' {name} runs from {low:g} to {high:g}, so {it} is an extrapolation."
        for it in sorted(outside)
    ]


def cumulative_risks(
    risks: Sequence[RoundRisk],
    number: int,
    variables: Variables,
    scenarios: Sequence[Scenario],
    held: Mapping[str, Any],
) -> Floats:
    """[scenario, formula, exam]. The second formula is the paper's, which forgets earlier competing events."""
    for name, value in held.items():
        variables = variables.holding(name, value)
    found, known = np.zeros((len(scenarios), 2, variables.rows)), dict[Any, Floats]()
    for total, scenario in zip(found, scenarios, strict=True):
        fixed, reached = variables.holding("interval", scenario.interval), np.ones((2, variables.rows))
        for years in scenario.interval * np.arange(scenario.rounds):
            now = fixed.setting("age", variables.numbers["age"] + years)
            detected, *competing = (it.later(number, now, (years, scenario.interval), known) for it in risks)
            spared = 1 - competing[0] if competing else 1.0
            total += reached * (spared * detected)
            reached *= 1 - detected
            reached[0] *= spared
        if np.isnan(total).any():
            raise JobError(
                f"The model has no risk under {scenario.name}: check that `intervals` and `hold` give values "
                "that "
                "its categories have, and that its terms are finite at later ages."
            )
    return found
