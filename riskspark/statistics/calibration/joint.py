"""The joint Poisson calibration of Brentnall & Cuzick 6.4 and Table 2, with the user's own covariates.

In each year of follow-up, a person's O is taken as Poisson with the mean E exp(beta' x). The terms x are those
of `JointDesign`: time, her risk group and her covariates. In a calibrated model every coefficient is zero.

The solver works on the driver while the covariate patterns are within `Limits.regression_cells`. Beyond that it
makes a pass for each step, and comes to the same answer.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from riskspark.core.arrays import Floats, Mask
from riskspark.core.errors import listing
from riskspark.core.limits import Limits
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.notes import Note
from riskspark.core.result_rows import ResultRows, Row
from riskspark.core.statistic import Computation, Total, once, ready, together
from riskspark.statistics.calibration.joint_design import (
    INTERCEPT,
    TIME_TERMS,
    YEAR_1,
    JointDesign,
    JointSums,
    SumByPattern,
)
from riskspark.statistics.calibration.joint_tests import (
    TOO_MANY_TERMS,
    for_small_levels,
    for_small_sample,
    term_supports,
)
from riskspark.statistics.groups import Grouping
from riskspark.statistics.inference import NO_CASES, chi_square, joint_wald_test, wald, why_not_estimated
from riskspark.statistics.interval_limits import Needs, Support, judge_interval
from riskspark.statistics.regression.newton import Fit, Likelihood, maximise
from riskspark.statistics.regression.poisson import poisson_likelihood
from riskspark.statistics.sampling import SamplingDesign, UnitSums

JOINT_LIKELIHOOD_RATIO = define_metric(
    MetricSpec(
        name="joint_likelihood_ratio",
        label="likelihood-ratio",
        definition=(
            "Twice the log likelihood that the joint calibration regression loses without one variable. "
            "The term `all` tests every coefficient, and so tests perfect calibration."
        ),
        lowest=0.0,
        reveals="the cases",
    )
)
JOINT_WALD = define_metric(
    MetricSpec(
        name="joint_wald",
        label="Wald",
        definition=(
            "Wald's chi-square for one variable's coefficients in the joint calibration regression. "
            "It replaces the likelihood ratio in a weighted sample."
        ),
        lowest=0.0,
        reveals="the cases",
    )
)

FIT_NAME = "calibration_joint"
NO_HAZARD = -1000.0
"""It stands for minus infinity, the estimate for a group without cases: its exponential is exactly zero."""
LEAST_EIGENVALUE = 1e-10
"""Coefficients whose correlation matrix has a smaller eigenvalue get no Wald test."""


def joint_calibration(
    model: str,
    factors: Sequence[Grouping],
    numeric: Sequence[str],
    sampling: SamplingDesign,
    limits: Limits,
) -> Computation[ResultRows]:
    """Compute the coefficients, and a test of each variable. The first of `factors` is the risk groups.

    A whole cohort gets likelihood-ratio tests. A weighted likelihood has none, so a weighted sample gets the
    sandwich covariance and Wald tests.
    """
    design = JointDesign(model, factors, numeric)
    sums, case_weights = yield from together(
        once(SumByPattern(design, limits.regression_cells)),
        once(Total(design.case_weights)) if sampling.weighted else ready(None),
    )
    if why_not := _why_no_fit(design, sums):
        results = ResultRows()
        for term in TIME_TERMS:
            results.add("coefficients", fit=FIT_NAME, term=term, note=why_not)
        return results

    regression = _JointRegression(design, sums)
    if sampling.weighted:
        cases, squared_weights = case_weights.T
        fit, unit_scores = yield from regression.fit_with_sandwich(sampling)
        supports = term_supports(design, sums.observed, cases, squared_weights, sampling, unit_scores)
        tests = regression.wald_tests(fit, supports)
    else:
        cases = sums.observed
        supports = None
        fit, tests = yield from regression.fit_with_likelihood_ratios()

    results = regression.coefficient_rows(fit, cases, supports)
    failure = why_not_estimated(fit, design.terms(), INTERCEPT)
    if failure:
        template = "{model}: the joint calibration was {failure}."
        results.notes.append(Note("joint_calibration_failed", template, model=model, failure=failure))
    spec = JOINT_WALD if sampling.weighted else JOINT_LIKELIHOOD_RATIO
    about = {"cause": "disease", "method": "cumulative_hazard", "grouping": "overall", "group": "all"}
    for variable, test in tests.items():
        row = {"note": failure} if failure else test
        results.add("metrics", metric=spec.name, term=variable, **about, **row, cells=(cases[INTERCEPT],))
    return results


def _why_no_fit(design: JointDesign, sums: JointSums) -> str | None:
    """Return the note for counts that no finite coefficients can fit, or else None."""
    is_impossible = ~design.is_numeric() & (sums.observed > 0) & (sums.expected == 0)
    if is_impossible.any():
        terms = design.terms()
        impossible = [terms[position] for position in np.flatnonzero(is_impossible)]
        return f"not estimated: {listing(impossible, 5)} has cases, and the model expects none"
    if not sums.observed[INTERCEPT]:
        return NO_CASES
    return None


class _JointRegression:
    """The regression of a cohort that has cases. Numeric covariates are centred on the cases' mean."""

    def __init__(self, design: JointDesign, sums: JointSums) -> None:
        self._sums = sums
        self._terms = design.terms()
        self._centres = np.where(design.is_numeric(), sums.observed / sums.observed[INTERCEPT], 0.0)
        self._design = replace(design, centres=self._centres)
        self._matrix = None if sums.counts is None else self._design.matrix(sums.counts.variables)
        # A term that is never negative, and is zero for every case, has the estimate minus infinity.
        self._has_no_cases = (sums.observed == 0) & ~design.is_numeric()
        self._is_reference = _reference_levels(design.terms_by_factor(), self._has_no_cases)
        self._tested = {"follow_up_year": range(YEAR_1, len(TIME_TERMS)), **design.terms_by_variable()}

    def _likelihood(self, beta: Floats) -> Computation[Likelihood]:
        counts = self._sums.counts
        if counts is None:
            return (yield Total(partial(self._design.likelihood, beta)))
        return poisson_likelihood(self._matrix, counts.observed, counts.expected, beta)

    def _fit(self, without: Sequence[int] = ()) -> Computation[Fit]:
        """Fit the centred terms, with those at the positions `without` held at zero."""
        in_model = np.ones(len(self._terms), dtype=bool)
        in_model[list(without)] = False
        start = np.where(in_model & self._has_no_cases, NO_HAZARD, 0.0)
        start[INTERCEPT] = math.log(self._sums.observed[INTERCEPT] / self._sums.expected[INTERCEPT])
        return maximise(self._likelihood, start, free=in_model & ~self._has_no_cases & ~self._is_reference)

    def fit_with_likelihood_ratios(self) -> Computation[tuple[Fit, dict[str, Row]]]:
        """Fit all terms, and test each variable by twice the log likelihood that is lost without it."""
        full, *reduced = yield from together(self._fit(), *map(self._fit, self._tested.values()))
        full = full.uncentred(self._centres)

        def test_against(log_likelihood: float, parameters: int) -> Row:
            return chi_square(2 * (full.log_likelihood - log_likelihood), self._parameters(full) - parameters)

        # With every coefficient zero, which is perfect calibration, the log likelihood is minus E.
        tests = {"all": test_against(-self._sums.expected[INTERCEPT], 0)}
        for variable, fit in zip(self._tested, reduced, strict=True):
            tests[variable] = test_against(fit.log_likelihood, self._parameters(fit))

        overall_ratio = self._sums.observed[INTERCEPT] / self._sums.expected[INTERCEPT]
        all_levels: list[int] = []
        for factor, levels in zip(self._design.factors, self._design.terms_by_factor(), strict=True):
            all_levels += levels
            tests[factor.name] = for_small_levels(
                tests[factor.name], overall_ratio * self._sums.expected[levels]
            )
        tests["all"] = for_small_levels(tests["all"], self._sums.expected[all_levels])
        return full, tests

    def _parameters(self, fit: Fit) -> int:
        """Count the estimated terms. A level with follow-up and no cases is one, at minus infinity."""
        at_minus_infinity = (fit.estimate == NO_HAZARD) & (self._sums.expected > 0)
        return int(np.sum(np.isfinite(fit.se) | at_minus_infinity))

    def fit_with_sandwich(self, sampling: SamplingDesign) -> Computation[tuple[Fit, UnitSums | None]]:
        """Fit all terms, with the covariance that follows from the design. Return the units' scores too."""
        fit = yield from self._fit()
        if fit.diverging.any():
            return fit.uncentred(self._centres), None
        score_sums = yield Total(partial(self._design.score_sums, sampling, fit.estimate))
        return fit.sandwich(sampling.variance(score_sums)).uncentred(self._centres), score_sums.unit_sums

    def wald_tests(self, fit: Fit, supports: Sequence[Support]) -> dict[str, Row]:
        """Test that all estimated coefficients are zero, and that those of each variable are."""
        is_estimated = np.isfinite(fit.se)
        tests = {}
        for variable, terms in {"all": range(len(self._terms)), **self._tested}.items():
            test = joint_wald_test(
                fit.estimate,
                fit.covariance,
                [term for term in terms if is_estimated[term]],
                least_eigenvalue=LEAST_EIGENVALUE,
                note_if_singular=TOO_MANY_TERMS,
            )
            compared = [supports[term] for term in terms if is_estimated[term] or self._is_reference[term]]
            tests[variable] = for_small_sample(test, compared, supports[INTERCEPT].cluster_df)
        return tests

    def coefficient_rows(self, fit: Fit, cases: Floats, supports: Sequence[Support] | None) -> ResultRows:
        """Return a row for each term. `cases` is the unweighted number under each. A sample has `supports`."""
        results = ResultRows()
        se = fit.se
        first_of_the_users = self._design.terms_by_factor()[0].stop
        for term, name in enumerate(self._terms):
            note = self._note(fit, term)
            estimate = {"estimate": 0.0} if self._is_reference[term] else wald(fit.estimate[term], se[term])
            cells = self._revealed_cases(term, cases)
            row = {"note": note, **estimate}
            if supports:
                judge_interval(row, self._weaker_side(term, supports), Needs.ANY_COUNT)
            results.add("coefficients", fit=FIT_NAME, term=name, cells=cells, **row)
            if fit.collinear[term] and term >= first_of_the_users:
                template = "{model}: in the joint calibration a term was {why}."
                results.notes.append(Note("joint_term_dropped", template, model=self._design.model, why=note))
        return results

    def _weaker_side(self, term: int, supports: Sequence[Support]) -> Support:
        """Return what a term rests on: the lesser of its own level and its reference."""
        sides = [supports[term]]
        for levels in self._design.terms_by_factor():
            if term in levels:
                sides += [supports[level] for level in levels if self._is_reference[level]]
        fewest_cases = min(sides, key=lambda side: side.cases * side.efficiency)
        return replace(fewest_cases, cluster_df=min(side.cluster_df for side in sides))

    def _note(self, fit: Fit, term: int) -> str | None:
        if self._has_no_cases[term]:
            lacking = "cases" if self._sums.expected[term] else "follow-up"
            return f"not estimated: no {lacking} under this term"
        if self._is_reference[term]:
            return "the reference group"
        return why_not_estimated(fit, self._terms, term)

    def _revealed_cases(self, term: int, cases: Floats) -> tuple[float, ...]:
        """Return the counts behind a term's standard error.

        It reveals the cases of its own level and of the references, and those reveal the other levels' cases.
        """
        levels = [INTERCEPT, YEAR_1]
        for factor_terms in self._design.terms_by_factor():
            if term in factor_terms:
                levels = list(factor_terms)
        return (*cases[levels], *cases[self._is_reference])


def _reference_levels(terms_by_factor: list[range], has_no_cases: Mask) -> Mask:
    """Mark each factor's first level with cases.

    Among three or more risk groups, the second is the reference if it has cases, as in Table 2.
    """
    is_reference = np.zeros_like(has_no_cases)
    for factor, terms in enumerate(terms_by_factor):
        candidates = list(terms)
        if factor == 0 and len(terms) > 2:
            candidates.insert(0, terms[1])
        with_cases = [term for term in candidates if not has_no_cases[term]]
        is_reference[with_cases[0]] = True
    return is_reference
