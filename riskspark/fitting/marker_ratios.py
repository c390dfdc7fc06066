"""The likelihood ratio of a marker: its distribution among cases over that among the comparison group.

Pfeiffer & Gail 8.17 to 8.20. A marker with only 0 and 1 has a logistic regression on what it is given, and any
other has a linear one with normal errors. Either one regression has a term for being a case, or the cases and
the comparison group each have their own.

In a case-control study the comparison group is the controls. In a cohort it is everyone, weighted by the old
model's cumulative hazard over her follow-up. Its markers are then those that the cases would have if the
markers had no effect, however long each person was followed and however common the disease is.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from riskspark.core.arrays import Floats
from riskspark.core.notes import Note
from riskspark.core.statistic import Computation
from riskspark.fitting.fitter import Estimates, Fitter
from riskspark.fitting.glm import Glm, GlmData, GlmFit, StackedRows
from riskspark.fitting.row_source import RowSource
from riskspark.kernels.partial_likelihood import CASE, RegressionRows
from riskspark.models.fitted.updated import NON_CASES, MarkerColumn, MarkerRatio
from riskspark.statistics.regression.logistic import with_intercept
from riskspark.statistics.sampling import SamplingDesign

Group = Literal["non-cases", "cases", "all"]
"""The people whom a marker's regression is fitted to. The comparison group goes by the name of non-cases."""

LOG_HAZARD = -1
"""The column of the design matrix that holds the log of the base model's hazard."""
MOST_SKEWNESS = 0.1
MOST_EXCESS_KURTOSIS = 0.3
STANDARD_ERRORS = 3.5
"""A marker is not normal if either moment of its residuals is beyond its bound, and this far from 0."""


@dataclass(frozen=True)
class UpdateRegressions:
    """What the regressions of one update share: its rows, without one fold."""

    fitter: Fitter
    source: RowSource
    design: SamplingDesign
    left_out: int

    def fit(self, glm: Glm, terms: list[str], name: str) -> Computation[GlmFit]:
        """Fit one regression, and refuse it by this name if it has no usable answer."""
        regression = yield from glm.fit(self.source, self.design)
        self.fitter.require_finite(regression.fit, terms, name, self.left_out)
        if not regression.residual_sd:
            message = f"in the {name} fit nothing is left to vary: take the marker out."
            raise self.fitter.refusal(message, self.left_out)
        return regression


@dataclass(frozen=True)
class Comparison:
    """The group that the cases are compared with."""

    mean_hazard: float | None
    """A cohort's mean cumulative hazard, by which the weights average 1. A case-control study has None."""

    @property
    def is_cohort(self) -> bool:
        """Whether the group is a whole cohort, and not a study's controls."""
        return self.mean_hazard is not None

    def weight(self, rows: RegressionRows) -> Floats:
        """Return each row's weight in the group, beside any sampling weight."""
        if self.mean_hazard is None:
            return (rows.ending != CASE).astype(np.float64)
        return np.exp(rows.x[:, LOG_HAZARD]) / self.mean_hazard


class FittedRatio(NamedTuple):
    """One marker's likelihood ratio, and the regressions that it is made from."""

    ratio: MarkerRatio
    estimates: list[Estimates]
    not_normal: Note | None = None
    """What to tell the reader, if the marker was too far from normal for its ratio to be that of normals."""


class _MarkerRegression(NamedTuple):
    beta: Floats
    """The intercept, a coefficient for each column that is given, and among all people one for being a case."""
    sd: float
    estimates: list[Estimates]


def _marker_data(
    marker: MarkerColumn, centre: Floats, comparison: Comparison, group: Group, rows: RegressionRows
) -> GlmData:
    """Return the data of a marker's regression. In a cohort, a case is also in the comparison group."""
    given_columns = list(marker.conditional_on)
    design = with_intercept(rows.x[:, given_columns].T, centre[given_columns], len(rows.x))
    y = rows.x[:, marker.column] - centre[marker.column]
    is_counted = marker.counts(rows.x)
    is_case = rows.ending == CASE
    if group == "cases":
        return GlmData(design, y, is_counted & is_case)

    row = np.arange(len(y))
    weight = comparison.weight(rows)
    if group == "all":
        row = np.append(row, np.flatnonzero(is_case))
        as_case = np.arange(len(row)) >= len(y)
        design = np.vstack([design[:, row], as_case])
        weight = np.where(as_case, 1.0, weight[row])
    return GlmData(design, y[row], is_counted[row], stacked=StackedRows(row, weight))


def _tilt_data(columns: list[int], centre: Floats, comparison: Comparison, rows: RegressionRows) -> GlmData:
    design = with_intercept(rows.x[:, columns].T, centre[columns], len(rows.x))
    offset = rows.x[:, LOG_HAZARD] if comparison.is_cohort else 0.0
    return GlmData(design, (rows.ending == CASE).astype(np.float64), np.ones(len(rows.x), dtype=bool), offset)


def _residual_moments(
    ratio: MarkerRatio, comparison: Comparison, left_out: int, rows: RegressionRows
) -> Floats:
    """Return the comparison group's sum of w², and its sums of w e^k for k from 0 to 4, with e the residual."""
    intercept, *slopes = ratio.coefficients[NON_CASES]
    residual = rows.x[:, ratio.column] - intercept - rows.x[:, list(ratio.conditional_on)] @ slopes
    w = rows.weight * (rows.fold != left_out) * comparison.weight(rows)
    return np.append((w**2 / rows.multiplicity).sum(), w @ np.vander(residual, 5, increasing=True))


@dataclass(frozen=True)
class MarkerFit:
    """The regressions of one marker."""

    regressions: UpdateRegressions
    comparison: Comparison
    marker: MarkerColumn
    is_binary: bool

    @property
    def _name(self) -> str:
        return self.regressions.source.risk_sets.terms[self.marker.column]

    def ratio(self, separately: bool) -> Computation[FittedRatio]:
        """Fit the marker's distribution in both groups, separately or in one regression."""
        if separately:
            non_cases = yield from self._regress("non-cases")
            cases = yield from self._regress("cases")
            coefficients = [non_cases.beta.tolist(), cases.beta.tolist()]
            ratio = self._ratio_of(coefficients, [non_cases.sd, cases.sd])
            estimates = non_cases.estimates + cases.estimates
        else:
            joint = yield from self._regress("all")
            ratio = self._shifted(joint.beta[:-1], joint.sd, shift_of_cases=joint.beta[-1])
            estimates = joint.estimates
        if self.is_binary or (yield from self._is_about_normal(ratio)):
            return FittedRatio(ratio, estimates)
        return (yield from self._tilted_ratio())

    def _ratio_of(self, coefficients: list[list[float]], sds: list[float]) -> MarkerRatio:
        marker = self.marker
        sd = None if self.is_binary else sds
        return MarkerRatio(marker.column, marker.conditional_on, marker.rivals, coefficients, sd)

    def _shifted(self, beta: Floats, sd: float, shift_of_cases: float) -> MarkerRatio:
        """Return the ratio of two distributions that differ in their intercept alone."""
        intercept, *slopes = beta.tolist()
        return self._ratio_of([[intercept, *slopes], [intercept + float(shift_of_cases), *slopes]], [sd, sd])

    def _regress(self, group: Group) -> Computation[_MarkerRegression]:
        """Regress the marker on what it is given. The fit is about the centre, and is moved back to zero."""
        regressions, marker = self.regressions, self.marker
        names = regressions.source.risk_sets.terms
        centre = regressions.source.centre.copy()
        if self.is_binary:
            centre[marker.column] = 0.0
        terms = ["intercept", *(names[column] for column in marker.conditional_on)]
        term_centres = [0.0, *centre[list(marker.conditional_on)]]
        if group == "all":
            terms.append("case")
            term_centres.append(0.0)

        name = f"{self._name} ({group})"
        glm = Glm(
            "logistic" if self.is_binary else "normal",
            partial(_marker_data, marker, centre, self.comparison, group),
            len(terms),
            regressions.left_out,
            needs_sandwich=self.comparison.is_cohort and group != "cases",
        )
        fit, sd = yield from regressions.fit(glm, terms, name)
        fit = fit.uncentred(np.array(term_centres))
        beta = fit.estimate.copy()
        beta[0] += centre[marker.column]

        estimates = [Estimates("marker", [f"{name}: {term}" for term in terms], beta, fit.covariance)]
        if not self.is_binary:
            estimates.append(Estimates("marker", [f"{name}: sd"], np.array([sd]), np.zeros((1, 1))))
        return _MarkerRegression(beta, sd, estimates)

    def _is_about_normal(self, ratio: MarkerRatio) -> Computation[bool]:
        """Judge the residuals' skewness and excess kurtosis, whose variances would be 6 / n and 24 / n."""
        moments = partial(_residual_moments, ratio, self.comparison, self.regressions.left_out)
        squared_weights, weight, _, second, third, fourth = yield from self.regressions.source.total(moments)
        effective_size = weight**2 / squared_weights
        skewness = third / weight / (second / weight) ** 1.5
        excess_kurtosis = fourth / weight / (second / weight) ** 2 - 3
        noise = STANDARD_ERRORS * math.sqrt(6 / effective_size)
        is_symmetric = abs(skewness) <= max(MOST_SKEWNESS, noise)
        return bool(is_symmetric and abs(excess_kurtosis) <= max(MOST_EXCESS_KURTOSIS, 2 * noise))

    def _tilted_ratio(self) -> Computation[FittedRatio]:
        """Fit the ratio of a marker z that has any distribution.

        If the hazard is proportional to exp(b z), the cases' density is the others' times exp(b z), up to a
        constant (8.16). A regression of being a case on z and what it is given estimates b. Two normal
        distributions with the means m and m + b sd² have that ratio, so the model keeps it in their form.
        """
        regressions = self.regressions
        non_cases = yield from self._regress("non-cases")
        columns = [self.marker.column, *self.marker.conditional_on]
        terms = ["intercept", *(regressions.source.risk_sets.terms[column] for column in columns)]
        data_of = partial(_tilt_data, columns, regressions.source.centre, self.comparison)
        glm = Glm(
            "poisson" if self.comparison.is_cohort else "logistic", data_of, len(terms), regressions.left_out
        )
        fit, _ = yield from regressions.fit(glm, terms, f"{self._name} (tilt)")

        slope = Estimates(
            "marker", [f"{self._name} (tilt): slope"], fit.estimate[1:2], fit.covariance[1:2, 1:2]
        )
        ratio = self._shifted(non_cases.beta, non_cases.sd, shift_of_cases=fit.estimate[1] * non_cases.sd**2)
        template = (
            "{marker} is not normal, so its log likelihood ratio was fitted as one straight line in it; "
            "for another shape, transform it, or use method: offset with a spline"
        )
        note = Note("marker_not_normal", template, marker=self._name)
        return FittedRatio(ratio, [*non_cases.estimates, slope], note)
