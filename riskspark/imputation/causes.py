"""Events of unknown cause, each drawn from a logistic regression among those of known cause.

Pfeiffer & Gail 10.3. The coefficients are drawn anew for each set, so that Rubin's rules hold. The fit without
a fold has a regression of its own, among the events of the other folds.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import expit

from riskspark.core.arrays import COMPETING, DISEASE, UNKNOWN_CAUSE, Floats, Mask
from riskspark.core.errors import InputError
from riskspark.core.notes import Note, PeopleCount
from riskspark.core.statistic import Computation, Total, once, ready, together
from riskspark.fitting.fitter import WHOLE, study_of
from riskspark.formulas.factor_values import FactorValues
from riskspark.formulas.formula import Formula
from riskspark.formulas.time_scale import VARIABLES
from riskspark.formulas.variables import Variables, coded
from riskspark.imputation.regressions import PRIOR
from riskspark.imputation.sample import Units, draw_samples
from riskspark.imputation.sets import CompletedSets, Completion
from riskspark.inputs.values import distinct
from riskspark.kernels.hazards import integrate
from riskspark.kernels.random import stream, uniform
from riskspark.kernels.sums import total_by
from riskspark.statistics.batch import Batch
from riskspark.statistics.regression.logistic import logistic_likelihood
from riskspark.statistics.regression.newton import Fit, Likelihood, maximise, normal_prior

MOST_EVENTS = 200_000
"""One regression takes a random sample of no more events than this."""
MOST_LEVELS = 100
"""A column of strata or groups is a predictor if it has no more values than this."""

# These names start with a space, so that no formula can name them.
_AUTOMATIC = " predictor "
_IS_DISEASE = " disease"
_WEIGHT = " weight"
_ROUNDING_ERROR = 1e-9
"""A column whose standard deviation is below this share of its mean is constant."""


@dataclass(frozen=True)
class Causes:
    """The imputed causes of a cohort's events."""

    sets: CompletedSets
    unknown: float
    """The number of events of unknown cause. If it is 0, there are no sets."""

    @property
    def notes(self) -> list[Note]:
        """What was imputed."""
        if not self.unknown:
            return []
        template = (
            "{people:,.0f} people had an event of unknown cause. It was imputed {sets} times, "
            "as if unknown at random given the predictors, and the results were pooled."
        )
        sets = len(self.sets.of_everyone)
        return [Note("causes_imputed", template, people=PeopleCount(self.unknown), sets=sets)]


def impute_causes(formulas: Sequence[Formula], sets: int, seed: int, folds: int = 0) -> Computation[Causes]:
    """Impute the unknown causes in one pass: for everyone, and without each of any `folds`."""
    factor_values, counts, samples = yield from together(
        once(Total(partial(_factor_values, formulas))),
        once(Total(_count_by_event)),
        draw_samples(_events_of_known_cause, MOST_EVENTS, seed, folds, strata=1),
    )
    events = counts[DISEASE:].sum()
    if not counts[UNKNOWN_CAUSE]:
        return Causes(CompletedSets({WHOLE: []}, events), unknown=0)
    if not (counts[DISEASE] and counts[COMPETING]):
        raise InputError(
            "An unknown cause is imputed from events of both known causes, and one has none: "
            "check input.events."
        )
    formulas = [factor_values.fix(formula) for formula in formulas]
    by_left_out = {}
    for left_out in range(WHOLE, folds):
        known = samples.without(left_out).units.variables
        by_left_out[left_out] = yield from _draw_sets(formulas, known, sets, seed)
    return Causes(CompletedSets(by_left_out, events), counts[UNKNOWN_CAUSE])


def _automatic_predictors(batch: Batch, age: Floats, years: Floats) -> dict[str, Floats]:
    """Return the age and time at exit, the numeric covariates, and each model's log risk and log hazards."""
    predictors = {"age": age, "age squared": age**2, "time": years, "time squared": years**2}
    predictors |= {f"column {name}": column for name, column in batch.numbers.items()}
    with np.errstate(all="ignore"):
        for model, prediction in batch.predictions.items():
            predictors[f"risk {model}"] = np.log(prediction.risk)
            if prediction.hazards:
                followed, _ = batch.followed(model)
                integrals = integrate(prediction.hazards.factored, batch.entry_age, followed)
                for cause, mean_hazard in enumerate(integrals.cumulative_hazard / followed):
                    predictors[f"hazard {cause} {model}"] = np.log(mean_hazard)
    return predictors


def _variables_at_exit(batch: Batch) -> Variables:
    study = study_of(batch)
    age = batch.entry_age + batch.follow_up
    years = study.start + batch.follow_up
    numbers = dict(study.variables.numbers)
    for name, column in _automatic_predictors(batch, age, years).items():
        numbers[_AUTOMATIC + name] = np.where(np.isfinite(column), column, np.nan)
    numbers[VARIABLES["age"]] = age
    numbers[VARIABLES["follow_up"]] = years
    numbers[_IS_DISEASE] = (batch.event == DISEASE).astype(np.float64)
    numbers[_WEIGHT] = batch.weight
    return Variables(len(batch), numbers, {**study.variables.labels, **batch.labels})


def _events_of_known_cause(batch: Batch) -> Iterator[Units]:
    events = batch[(batch.event == DISEASE) | (batch.event == COMPETING)]
    study = study_of(events)
    one_stratum = np.zeros_like(events.event)
    yield Units(
        _variables_at_exit(events), study.person, study.person, study.fold, np.ones(len(events)), one_stratum
    )


def _factor_values(formulas: Sequence[Formula], batch: Batch) -> FactorValues:
    return FactorValues.of(formulas, _variables_at_exit(batch))


def _count_by_event(batch: Batch) -> Floats:
    return total_by(batch.event, None, UNKNOWN_CAUSE + 1)


class _CauseDesign:
    """The regression's columns, standardised so that one weak prior suits all. A missing value is the mean."""

    def __init__(self, formulas: Sequence[Formula], sample: Variables) -> None:
        self._formulas = formulas
        in_formulas = {name for formula in formulas for name in formula.labels}
        self._levels_of_groups = {}
        for name, labels in sample.labels.items():
            levels = distinct(filter(None, labels.present()))
            if name not in in_formulas and len(levels) <= MOST_LEVELS:
                self._levels_of_groups[name] = levels
        columns = np.ma.masked_invalid(self._raw_columns(sample))
        self._centre = columns.mean(axis=1).filled(0)
        sd = columns.std(axis=1).filled(0)
        self._scale = np.where(sd > _ROUNDING_ERROR * np.abs(self._centre), sd, np.inf)

    def _raw_columns(self, variables: Variables) -> Floats:
        columns = [column for name, column in variables.numbers.items() if name.startswith(_AUTOMATIC)]
        for formula in self._formulas:
            columns.extend(formula.values(variables))
        for name, levels in self._levels_of_groups.items():
            columns += [coded(variables.labels[name], {level: 1.0}, otherwise=0) for level in levels[1:]]
        return np.array(columns)

    def matrix(self, variables: Variables) -> Floats:
        """Return the design as [term, event], with the intercept first."""
        columns = (self._raw_columns(variables) - self._centre[:, None]) / self._scale[:, None]
        return np.vstack([np.ones(variables.rows), np.nan_to_num(columns)])


def _draw_sets(
    formulas: Sequence[Formula], known: Variables, sets: int, seed: int
) -> Computation[list[Completion]]:
    """Draw each set's coefficients from the normal approximation to their posterior. It takes no pass."""
    design = _CauseDesign(formulas, known)
    fit = yield from _regress(design.matrix(known), known.numbers[_IS_DISEASE] == 1, known.numbers[_WEIGHT])
    noise = np.random.default_rng(stream(seed, "cause")).normal(size=(sets, len(fit.estimate)))
    covariance = (fit.covariance + fit.covariance.T) / 2
    drawn = fit.estimate + noise @ np.linalg.cholesky(covariance).T
    return [partial(_complete, design, beta, seed, number) for number, beta in enumerate(drawn)]


def _regress(x: Floats, is_disease: Mask, weight: Floats) -> Computation[Fit]:
    """Fit the logistic regression under the weak prior. Unequal weights give it a sandwich covariance."""
    weight = weight / weight.mean()
    terms = len(x)

    def log_posterior(beta: Floats) -> Computation[Likelihood]:
        return ready(logistic_likelihood(beta, x, is_disease, weight) + normal_prior(beta, PRIOR))

    fit = yield from maximise(log_posterior, np.zeros(terms), np.ones(terms, bool))
    if fit.diverging.any():
        raise InputError("The regression that imputes unknown causes does not converge: use fewer terms.")
    if np.ptp(weight):
        scores = x * (weight * (is_disease - expit(fit.estimate @ x)))
        fit = fit.sandwich(scores @ scores.T + PRIOR * np.eye(terms))
    return fit


def _complete(design: _CauseDesign, beta: Floats, seed: int, number: int, batch: Batch) -> Batch:
    """Return a batch in which each unknown cause is the disease with the chance expit(beta x)."""
    is_unknown = batch.event == UNKNOWN_CAUSE
    if design not in batch.memo:
        batch.memo[design] = design.matrix(_variables_at_exit(batch[is_unknown]))
    chance_of_disease = expit(beta @ batch.memo[design])
    is_disease = uniform(seed, f"cause {number}", study_of(batch).person[is_unknown]) < chance_of_disease
    event = batch.event.copy()
    event[is_unknown] = np.where(is_disease, DISEASE, COMPETING)
    return replace(batch, event=event)
