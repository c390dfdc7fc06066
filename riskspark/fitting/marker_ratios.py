"""The likelihood ratio of a marker: its distribution among cases over that among the rest.

Pfeiffer & Gail 8.17 to 8.20. A marker with only 0 and 1 has a logistic regression on what it is given, and any
other has a linear one with normal errors. Either one regression has a term for being a case, or the cases and
the rest each have their own.
"""

from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from riskspark.core.arrays import Floats
from riskspark.core.statistic import Computation
from riskspark.fitting.fitter import Estimates, Fitter
from riskspark.fitting.glm import Glm, GlmData, GlmFit
from riskspark.fitting.row_source import RowSource
from riskspark.kernels.partial_likelihood import CASE, RegressionRows
from riskspark.models.fitted.updated import MarkerColumn, MarkerRatio
from riskspark.statistics.regression.logistic import with_intercept
from riskspark.statistics.sampling import SamplingDesign

Group = Literal["non-cases", "cases", "all"]
"""The people whom a marker's regression is fitted to."""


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


class FittedRatio(NamedTuple):
    """One marker's likelihood ratio, and the regressions that it is made from."""

    ratio: MarkerRatio
    estimates: list[Estimates]


class _MarkerRegression(NamedTuple):
    beta: Floats
    """The intercept, a coefficient for each column that is given, and among all people one for being a case."""
    sd: float
    estimates: list[Estimates]


def _marker_data(
    marker: MarkerColumn, given_centre: Floats, marker_centre: float, group: Group, rows: RegressionRows
) -> GlmData:
    design = with_intercept(rows.x[:, list(marker.conditional_on)].T, given_centre, len(rows.x))
    y = rows.x[:, marker.column] - marker_centre
    is_counted = marker.counts(rows.x)
    is_case = rows.ending == CASE
    if group == "all":
        return GlmData(np.vstack([design, is_case]), y, is_counted)
    in_group = is_case if group == "cases" else ~is_case
    return GlmData(design, y, is_counted & in_group)


def _regress_marker(
    regressions: UpdateRegressions, marker: MarkerColumn, is_normal: bool, group: Group
) -> Computation[_MarkerRegression]:
    """Regress a marker on what it is given. The fit is about the centre, and is then moved back to zero."""
    names = regressions.source.risk_sets.terms
    given_centre = regressions.source.centre[list(marker.conditional_on)]
    marker_centre = regressions.source.centre[marker.column] if is_normal else 0.0
    terms = ["intercept", *(names[column] for column in marker.conditional_on)]
    term_centres = [0.0, *given_centre]
    if group == "all":
        terms.append("case")
        term_centres.append(0.0)

    name = f"{names[marker.column]} ({group})"
    data_of = partial(_marker_data, marker, given_centre, marker_centre, group)
    glm = Glm("normal" if is_normal else "logistic", data_of, len(terms), regressions.left_out)
    fit, sd = yield from regressions.fit(glm, terms, name)
    fit = fit.uncentred(np.array(term_centres))
    beta = fit.estimate.copy()
    beta[0] += marker_centre

    estimates = [Estimates("marker", [f"{name}: {term}" for term in terms], beta, fit.covariance)]
    if is_normal:
        estimates.append(Estimates("marker", [f"{name}: sd"], np.array([sd]), np.zeros((1, 1))))
    return _MarkerRegression(beta, sd, estimates)


def fit_marker_ratio(
    regressions: UpdateRegressions, marker: MarkerColumn, is_normal: bool, separately: bool
) -> Computation[FittedRatio]:
    """Fit a marker's distribution among the non-cases and among the cases, separately or in one regression."""
    if separately:
        non_cases = yield from _regress_marker(regressions, marker, is_normal, "non-cases")
        cases = yield from _regress_marker(regressions, marker, is_normal, "cases")
        coefficients = [non_cases.beta.tolist(), cases.beta.tolist()]
        sds = [non_cases.sd, cases.sd]
        estimates = non_cases.estimates + cases.estimates
    else:
        joint = yield from _regress_marker(regressions, marker, is_normal, "all")
        intercept, *slopes, shift_of_cases = joint.beta.tolist()
        coefficients = [[intercept, *slopes], [intercept + shift_of_cases, *slopes]]
        sds = [joint.sd, joint.sd]
        estimates = joint.estimates
    ratio = MarkerRatio(
        marker.column, marker.conditional_on, marker.rivals, coefficients, sds if is_normal else None
    )
    return FittedRatio(ratio, estimates)
