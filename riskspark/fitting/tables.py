"""A fitted model's rows of `coefficients`, `metrics` and `curves`."""

import math
from collections.abc import Mapping

import numpy as np

from riskspark.core.checks import split_notes
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.notes import Note
from riskspark.core.result_rows import ResultRows, Row
from riskspark.fitting.baseline_curves import baseline_curves
from riskspark.fitting.fitter import Estimates, Fitted
from riskspark.models.fitted.literature import Published, positions
from riskspark.models.fitted.proportional import Proportional
from riskspark.statistics.inference import joint_wald_test, normal, wald

EVENTS = define_metric(
    MetricSpec(
        name="events",
        label="events",
        definition="The number of events of the cause that a regression was fitted to, without weights.",
        lowest=0.0,
        reveals="the number of events",
    )
)
LOG_LIKELIHOOD = define_metric(
    MetricSpec(
        name="log_likelihood",
        label="log likelihood",
        definition=(
            "The log likelihood of a regression at its estimate. It is the partial likelihood for cox, "
            "fine_gray and matched sets, and the profile likelihood for piecewise."
        ),
        reveals="the number of events",
    )
)
WALD_TEST = define_metric(
    MetricSpec(
        name="wald_test",
        label="Wald test",
        definition=(
            "The statistic b' V^-1 b for the hypothesis that all the coefficients b of one term are zero, "
            "where V is their covariance."
        ),
        lowest=0.0,
        reveals="the number of events",
    )
)
COEFFICIENT_DIFFERENCE = define_metric(
    MetricSpec(
        name="coefficient_difference",
        label="difference from the published coefficient",
        definition=(
            "A fitted coefficient less the published one. The studies are independent, so their variances add."
        ),
        reveals="the number of events",
    )
)

NO_ERROR = 1e-12
"""A standard error below this is only rounding: the estimate was given, or is exact."""
OVERALL = {"grouping": "overall", "group": "all"}


def fit_results(fitted: Fitted, published: Mapping[str, Published], with_curves: bool) -> ResultRows:
    """Return all the rows and notes of one fitted model, under its name."""
    name = fitted.model.name
    results = ResultRows()
    notes, warnings = split_notes(fitted.notes)
    results.notes += [Note("of_model", "{model}: {note}.", model=name, note=note) for note in notes]
    results.notes += [warning.about(name) for warning in warnings]
    for estimates in fitted.estimates:
        results.include(regression_results(estimates))
    for test in fitted.proportionality:
        results.include(test.results(with_curves))
    if published:
        results.include(_against_published(fitted.estimates[0], published))
    if with_curves and isinstance(fitted.model, Proportional):
        results.include(baseline_curves(fitted.model))
    return ResultRows().include(results, model=name)


def regression_results(estimates: Estimates) -> ResultRows:
    """Return a row of `coefficients` for each term, and for a regression its events, likelihood and tests."""
    results = ResultRows()
    terms = len(estimates.terms)
    events = np.broadcast_to(np.nan if estimates.events is None else estimates.events, terms)
    nulls = np.broadcast_to(np.nan if estimates.null is None else estimates.null, terms)
    for position, term in enumerate(estimates.terms):
        row = _coefficient_row(estimates, position, nulls[position])
        results.add("coefficients", fit=estimates.fit, term=term, **row, cells=(events[position],))
    if not estimates.is_regression:
        return results

    shared = {"cause": estimates.fit, "cells": (estimates.events,), **OVERALL}
    results.add("metrics", metric=EVENTS.name, estimate=float(estimates.events or 0), **shared)
    if estimates.log_likelihood is not None:
        results.add("metrics", metric=LOG_LIKELIHOOD.name, estimate=estimates.log_likelihood, **shared)
    for term, columns in estimates.groups.items():
        test = joint_wald_test(estimates.estimate, estimates.covariance, columns, pooled=estimates.rubin)
        results.add("metrics", metric=WALD_TEST.name, term=term, **test, **shared)
    return results


def _coefficient_row(estimates: Estimates, position: int, null: float) -> Row:
    """Give one estimate its Wald interval and test, which use Student's t if it is pooled over imputed sets."""
    estimate = float(estimates.estimate[position])
    se = np.sqrt(np.maximum(estimates.covariance[position, position], 0))
    if not se > NO_ERROR:
        return {"estimate": estimate}
    if estimates.rubin is None:
        return wald(estimate, se, null)
    df = estimates.rubin.df[position]
    missing_information = estimates.rubin.missing_information[position]
    return wald(estimate, se, null, df) | {"df": df, "missing_information": missing_information}


def _against_published(local: Estimates, published: Mapping[str, Published]) -> ResultRows:
    """Test that the two studies share each coefficient, as in the appendix of Pastor-Barriuso et al. (2013)."""
    results = ResultRows()
    local_positions = positions(published, list(local.terms), "published")
    for position, coefficient in zip(local_positions, published.values(), strict=True):
        term = local.terms[position]
        estimate = coefficient.estimate * coefficient.scale
        se = (coefficient.se or 0.0) * coefficient.scale
        rescaled = (
            f"the published one times {coefficient.scale:.4g}, its mean code" if coefficient.codes else None
        )
        row = normal(estimate, se) if se else {"estimate": estimate}
        results.add("coefficients", fit="published", term=term, **row, note=rescaled)

        remarks = [rescaled] if rescaled else []
        if coefficient.se is None:
            remarks.append("without the published error, which overstates the evidence")
        difference = float(local.estimate[position]) - estimate
        se_of_difference = math.sqrt(local.covariance[position, position] + se**2)
        results.add(
            "metrics",
            metric=COEFFICIENT_DIFFERENCE.name,
            term=term,
            cause="disease",
            reference="published",
            note="; ".join(remarks) or None,
            cells=(local.events,),
            **wald(difference, se_of_difference),
            **OVERALL,
        )
    return results
