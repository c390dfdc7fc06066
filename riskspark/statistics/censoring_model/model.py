"""One population's G(t | x), and each person's influence on it.

With r = exp(beta' (x - centre)), and sums over the steps j of the person's stratum that come before t,

    -log G(t- | x) = sum of k_j over the product-limit steps + r * sum of a_j over the Cox steps.

A product-limit step has k_j = -log(1 - c_j / Y_j), where c_j of the weight Y_j at risk is censored. Without a
formula every step is one, which gives each stratum's Kaplan-Meier curve. A Cox step a_j is Breslow's step of
the baseline hazard, with Efron's rule for ties.

One extreme x can make 1 / G outweigh the whole population, so the weights are capped: see `least_chances`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from riskspark.core.arrays import Floats, Ints, Mask
from riskspark.core.horizons import Horizon
from riskspark.statistics.censoring_model.covariates import STRATUM, TERMS, CensoringCovariates
from riskspark.statistics.censoring_model.steps import CensoringSteps
from riskspark.statistics.samples import Sample
from riskspark.statistics.sampling import Terms, VarianceSums

_LARGEST_LINEAR_PREDICTOR = 300.0
"""The exponential of a larger one would overflow when it is squared."""
LOWEST_CAP = 20
"""However small the population, a weight may be this many times the Kaplan-Meier weight."""


def least_chances(kaplan_meier: Floats, rows: int) -> Floats:
    """Return the least G that a weight 1 / G is made from, given the Kaplan-Meier curve K of censoring.

    About m = rows K people stay uncensored. A weight is at most sqrt(m) / K, which is 1 / sqrt(m) of all the
    weight. So one person moves a mean by about its standard error at most, and the cap grows without limit.
    """
    return kaplan_meier / np.maximum(np.sqrt(rows * kaplan_meier), LOWEST_CAP)


class CappedWeights(NamedTuple):
    """Weights 1 / G under the cap."""

    value: Floats
    in_hazard: Floats
    """The derivative in -log G. It is the weight itself, or 0 at the cap, which is taken as known."""


def relative_hazard(coefficients: Floats, centre: Floats, terms: Floats) -> Floats:
    """Return each person's r, from her terms [term, person]."""
    linear_predictor = coefficients @ (terms - centre[:, None])
    return np.exp(linear_predictor.clip(-_LARGEST_LINEAR_PREDICTOR, _LARGEST_LINEAR_PREDICTOR))


class ScoreTables(NamedTuple):
    """The parts of a person's Cox score, by exit class: U = x (censored - r hazard) - mean + r expected."""

    censored: Floats
    """It is 1 if she is censored at a step that the coefficients are fitted to."""
    hazard: Floats
    """The baseline hazard that she accrues at such steps."""
    mean: Floats
    """The risk set's mean x at her censoring, as [exit class, term]."""
    expected: Floats
    """The sum of the baseline hazard's steps times the risk sets' mean x, as [exit class, term]."""


@dataclass(frozen=True)
class CensoringModel:
    """G(t | x), as the executors evaluate it."""

    steps: CensoringSteps
    coefficients: Floats
    centre: Floats
    product_limit_hazard: Floats
    cox_hazard: Floats
    """These two are the sums of k_j and of a_j, up to and including each step."""
    scores: ScoreTables
    shares_censored: Floats
    """The sum of c_j / Y_j over the product-limit steps, up to and including each step."""
    least_chance: Floats
    """The value of `least_chances` just after each step."""

    def stratum(self, sample: Sample) -> Ints:
        """Return each person's stratum."""
        return sample.values[STRATUM]

    def centred_terms(self, sample: Sample) -> Floats:
        """Return x - centre, as [term, person]."""
        return sample.values[TERMS] - self.centre[:, None]

    def relative_hazard(self, sample: Sample) -> Floats:
        """Return each person's r."""
        return relative_hazard(self.coefficients, self.centre, sample.values[TERMS])

    def survival_after(self, step: Ints, relative: Floats) -> Floats:
        """Return G just after these steps, for people with these r."""
        return np.exp(-self.product_limit_hazard[step] - relative * self.cox_hazard[step])

    def survival_before(self, sample: Sample, time: Ints | int) -> Floats:
        """Return each person's G(t- | x), for a time in ticks. G(t | x) is that of one tick later."""
        step = self.steps.last_before(self.stratum(sample), time)
        return self.survival_after(step, self.relative_hazard(sample))

    def capped_survival_before(self, sample: Sample, time: Ints | int) -> Floats:
        """Return each person's G(t- | x) as her weight uses it, which is no less than the cap allows."""
        step = self.steps.last_before(self.stratum(sample), time)
        return np.maximum(self.survival_after(step, self.relative_hazard(sample)), self.least_chance[step])

    def weights_after(self, step: Ints, relative: Floats) -> CappedWeights:
        """Return the weights just after these steps, for people with these r."""
        chance = self.survival_after(step, relative)
        least_chance = self.least_chance[step]
        weight = 1 / np.maximum(chance, least_chance)
        return CappedWeights(weight, in_hazard=weight * (chance >= least_chance))

    def cumulative_hazard(self, sample: Sample, time: int) -> Floats:
        """Return each person's expected number of censorings by her exit or by a time, whichever is first.

        The time is in ticks, and must be before the horizon that the model is for.
        """
        is_followed_beyond = sample.time > time
        class_at_time = 2 * self.steps.last_before(self.stratum(sample), time + 1)
        exit_class = np.where(is_followed_beyond, class_at_time, self.steps.exit_class(sample))
        at_cox_steps = self.relative_hazard(sample) * self.scores.hazard[exit_class]
        return self.shares_censored[exit_class // 2] + at_cox_steps

    def influence_terms(self, sample: Sample, exit_class: Ints | None = None) -> Terms:
        """Return the sparse matrix [person, column] in which every influence through G is linear.

        A person has 1 in the column of her exit class, r in that of a second set of exit classes, and then her
        score U. Another `exit_class` may stand for her own in the first two, if it has the same influence.
        """
        own_class = self.steps.exit_class(sample)
        exit_class = own_class if exit_class is None else exit_class
        relative = self.relative_hazard(sample)
        censored, hazard, mean, expected = (table[own_class] for table in self.scores)
        score = self.centred_terms(sample) * (censored - relative * hazard) - mean.T + relative * expected.T

        classes = 2 * len(self.steps)
        people = len(sample)
        score_columns = np.repeat(2 * classes + np.arange(len(score))[:, None], people, axis=1)
        values = np.vstack([np.ones(people), relative, score])
        columns = np.vstack([exit_class, classes + exit_class, score_columns])
        row_starts = np.arange(people + 1) * len(values)
        shape = (people, 2 * classes + len(score))
        return sparse.csr_array((values.T.ravel(), columns.T.ravel(), row_starts), shape=shape)


class StepDerivatives(NamedTuple):
    """How each step's k_j or a_j changes with one person's sampling weight, and with the coefficients."""

    at_risk: Floats
    """For anyone at risk."""
    if_censored: Floats
    """What is added if she is censored at the step."""
    at_risk_per_r: Floats
    if_censored_per_r: Floats
    """These two are added too, times her r."""
    in_coefficients: Floats
    """The derivative of a_j in beta, as [step, term]."""


@dataclass(frozen=True)
class FittedCensoring:
    """A model, with what the driver needs for the variance of the totals that it weights."""

    model: CensoringModel
    is_cox_step: Mask
    derivatives: StepDerivatives
    covariance: Floats
    """The inverse of the information about beta."""
    variance_sums: VarianceSums
    """Those of everyone's `influence_terms`, with sparse squares."""

    def influence(self, by_last_step: Floats, by_last_step_times_r: Floats, in_coefficients: Floats) -> Floats:
        """Return the coefficients of `influence_terms` that give each person's influence on a total through G.

        The total is the sum of w f / G(t- | x). `by_last_step` is its part from those whose last step before
        their t is each step, and `by_last_step_times_r` is that with r f in the place of f. Their sums from a
        step on are the total's derivatives in k_j and in a_j. `in_coefficients` is its derivative in beta while
        the a_j are held fixed. A person moves beta by the inverse information times her score.
        """
        steps = self.model.steps
        derivatives = self.derivatives
        in_step = np.where(
            self.is_cox_step, steps.from_here_on(by_last_step_times_r), steps.from_here_on(by_last_step)
        )
        of_ones = steps.by_exit_class(in_step * derivatives.at_risk, in_step * derivatives.if_censored)
        of_r = steps.by_exit_class(in_step * derivatives.at_risk_per_r, in_step * derivatives.if_censored_per_r)
        of_scores = self.covariance @ (in_coefficients + in_step @ derivatives.in_coefficients)
        return np.concatenate([of_ones, of_r, of_scores])


class HorizonCensoring(NamedTuple):
    """What weights a population at one horizon."""

    fitted: FittedCensoring
    followed_from: Ints
    """In each stratum, the least follow-up in ticks with which a censored person has reached the horizon."""


@dataclass(frozen=True)
class PopulationCensoring:
    """One population's models of censoring."""

    covariates: CensoringCovariates
    of_all_follow_up: FittedCensoring
    at: Mapping[Horizon, HorizonCensoring]
    """Each horizon has the model of all follow-up, unless the terms clearly act otherwise before it."""
    too_heavy_at: frozenset[Horizon] = frozenset()
    """The horizons at which `few_stay_uncensored` found a few very large weights."""

    @property
    def through_time(self) -> FittedCensoring:
        """The model for a curve through time, which is that of the last horizon."""
        if not self.at:
            return self.of_all_follow_up
        return self.at[max(self.at, key=lambda horizon: horizon.ticks)].fitted
