"""Events of unknown cause, each drawn from a logistic regression among those of known cause.

Pfeiffer & Gail 10.3. The coefficients are drawn anew for each set, so that Rubin's rules hold.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import expit

from riskspark.core.arrays import COMPETING, DISEASE, UNKNOWN_CAUSE, Floats, Ints
from riskspark.core.errors import InputError
from riskspark.core.statistic import Computation, Total, once, ready, together
from riskspark.fitting.fitter import study_of
from riskspark.formulas.expressions import Variables, coded
from riskspark.formulas.formula import Formula
from riskspark.formulas.reading import Seen
from riskspark.formulas.time_scale import VARIABLES
from riskspark.imputation.chains import PRIOR
from riskspark.imputation.sample import DrawSample, Units
from riskspark.inputs.values import distinct
from riskspark.kernels.hazards import integrate
from riskspark.kernels.random import stream, uniform
from riskspark.kernels.sums import total_by
from riskspark.statistics.batch import Batch
from riskspark.statistics.regression.logistic import logistic_likelihood
from riskspark.statistics.regression.newton import Likelihood, maximise

MOST_EVENTS, MOST_LEVELS = 200_000, 100
"""The regression takes a random sample of so many events, and the strata and groups with so many values."""
_DISEASE, _WEIGHT = "  disease", "  weight"


def _variables(batch: Batch) -> Variables:
    """At the time of exit. What no formula can name starts with a space."""
    study, age = study_of(batch), batch.entry_age + batch.follow_up
    years = study.start + batch.follow_up
    own = {"age": age, "age squared": age**2, "time": years, "time squared": years**2}
    own |= {f"column {name}": each for name, each in batch.numbers.items()}
    with np.errstate(all="ignore"):
        for name, it in batch.predictions.items():
            own[f"risk {name}"] = np.log(it.risk)
            if it.hazards:
                followed = batch.followed(name)[0]
                rates = integrate(it.hazards.factored, batch.entry_age, followed)[0] / followed
                own |= {f"hazard {cause} {name}": np.log(rate) for cause, rate in enumerate(rates)}
    numbers = {f" {name}": np.where(np.isfinite(each), each, np.nan) for name, each in own.items()}
    numbers |= {VARIABLES["age"]: age, VARIABLES["follow_up"]: years}
    numbers |= {_DISEASE: 1.0 * (batch.event == DISEASE), _WEIGHT: batch.weight}
    return Variables(
        len(batch), {**study.variables.numbers, **numbers}, {**study.variables.labels, **batch.labels}
    )


def _known(batch: Batch) -> Iterator[Units]:
    events = batch[(batch.event == DISEASE) | (batch.event == COMPETING)]
    study = study_of(events)
    yield Units(
        _variables(events), study.person, study.person, study.fold, np.ones(len(events)), 0 * events.event
    )


def _seen(formulas: Sequence[Formula], batch: Batch) -> Seen:
    return Seen.of(formulas, _variables(batch))


def _counts(batch: Batch) -> Floats:
    return total_by(batch.event, None, UNKNOWN_CAUSE + 1)


class _Predictors:
    """Standardised, so that one weak prior suits them all. A missing value is the mean."""

    def __init__(self, formulas: Sequence[Formula], sample: Variables) -> None:
        self._formulas, read = formulas, {name for it in formulas for name in it.labels}
        each = {
            name: distinct(filter(None, it.present())) for name, it in sample.labels.items() if name not in read
        }
        self._levels = {name: levels for name, levels in each.items() if len(levels) <= MOST_LEVELS}
        columns = np.ma.masked_invalid(self._raw(sample))
        self._centre, scale = columns.mean(axis=1).filled(0), columns.std(axis=1).filled(0)
        self._scale = np.where(scale > 1e-9 * np.abs(self._centre), scale, np.inf)

    def _raw(self, variables: Variables) -> Floats:
        columns = [each for name, each in variables.numbers.items() if name[0] == " " and name[1] != " "]
        columns += [column for formula in self._formulas for column in formula.values(variables)]
        for name, levels in self._levels.items():
            columns += [coded(variables.labels[name], {level: 1.0}, 0) for level in levels[1:]]
        return np.array(columns)

    def __call__(self, variables: Variables) -> Floats:
        """[term, event], with an intercept."""
        columns = (self._raw(variables) - self._centre[:, None]) / self._scale[:, None]
        return np.vstack([np.ones(variables.rows), np.nan_to_num(columns)])


def _completed(predictors: _Predictors, beta: Floats, seed: int, number: int, batch: Batch) -> Batch:
    unknown, event = batch.event == UNKNOWN_CAUSE, batch.event.copy()
    if predictors not in batch.memo:
        batch.memo[predictors] = predictors(_variables(batch[unknown]))
    drawn: Ints = study_of(batch).person[unknown]
    is_disease = uniform(seed, f"cause {number}", drawn) < expit(beta @ batch.memo[predictors])
    event[unknown] = np.where(is_disease, DISEASE, COMPETING)
    return replace(batch, event=event)


@dataclass(frozen=True)
class Causes:
    sets: Sequence[Callable[[Batch], Batch]]
    """Each completes a batch. There are none if every cause is known."""
    counts: Floats
    """Of rows, by event code."""

    @property
    def notes(self) -> list[str]:
        note = (
            f"{self.counts[UNKNOWN_CAUSE]:,.0f} people had an event of unknown cause. It was imputed "
            f"{len(self.sets)} times, as if unknown at random given the predictors, and the results were "
            "pooled."
        )
        return [note] * bool(self.sets)


def impute_causes(formulas: Sequence[Formula], sets: int, seed: int) -> Computation[Causes]:
    """It takes one pass."""
    seen, counts, sample = yield from together(
        once(Total(partial(_seen, formulas))),
        once(Total(_counts)),
        once(DrawSample(_known, MOST_EVENTS, seed, 1)),
    )
    if not counts[UNKNOWN_CAUSE]:
        return Causes([], counts)
    if not (counts[DISEASE] and counts[COMPETING]):
        raise InputError(
            "An unknown cause is imputed from events of both known causes, and one has none: check "
            "input.events."
        )
    variables = sample.units.variables
    predictors = _Predictors([seen.fix(it) for it in formulas], variables)
    design, case, weight = predictors(variables), variables.numbers[_DISEASE] == 1, variables.numbers[_WEIGHT]
    weight, prior = weight / weight.mean(), PRIOR * np.eye(len(design))

    def posterior(beta: Floats) -> Computation[Likelihood]:
        penalty = Likelihood(-PRIOR * float(beta @ beta) / 2, -PRIOR * beta, prior)
        return ready(logistic_likelihood(beta, design, case, weight) + penalty)

    fit = yield from maximise(posterior, np.zeros(len(design)), np.ones(len(design), bool))
    if fit.diverging.any():
        raise InputError("The regression that imputes unknown causes does not converge: use fewer terms.")
    if np.ptp(weight):
        scores = design * (weight * (case - expit(fit.estimate @ design)))
        fit = fit.sandwich(scores @ scores.T + prior)
    noise = np.random.default_rng(stream(seed, "cause")).normal(size=(sets, len(design)))
    drawn = fit.estimate + noise @ np.linalg.cholesky((fit.covariance + fit.covariance.T) / 2).T
    return Causes([partial(_completed, predictors, beta, seed, m) for m, beta in enumerate(drawn)], counts)
