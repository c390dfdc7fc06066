"""A fitted model's rows of `coefficients`, `metrics` and `curves`."""

import math
from collections.abc import Mapping

import numpy as np

from riskspark.arrays import CAUSES
from riskspark.fitting.recipe import Estimates, Fitted
from riskspark.kernels.sums import accumulated
from riskspark.models.fitted.literature import Published, positions
from riskspark.models.fitted.proportional import Proportional, Subdistribution
from riskspark.tables import Findings
from riskspark.validation.inference import NO_VARIANCE, chi_square, normal, wald

MOST_POINTS, MOST_CURVES = 200, 100
_OVERALL = {"grouping": "overall", "group": "all"}


def fit_findings(fitted: Fitted, published: Mapping[str, Published], with_curves: bool) -> Findings:
    found, name = Findings(), fitted.model.name
    found.notes += [f"{name}: {note}." for note in fitted.notes]
    for estimates in fitted.estimates:
        _regression(found, estimates)
    if published:
        _against(found, fitted.estimates[0], published)
    if isinstance(fitted.model, Proportional) and with_curves:
        _baselines(found, fitted.model)
    return Findings().include(found, model=name)


def _regression(found: Findings, it: Estimates) -> None:
    se = np.sqrt(np.maximum(np.diag(it.covariance), 0))
    events = np.broadcast_to(0 if it.events is None else it.events, len(it.terms))
    for k, term in enumerate(it.terms):
        estimate, null = (
            float(it.estimate[k]),
            np.broadcast_to(np.nan if it.null is None else it.null, len(se))[k],
        )
        row = normal(estimate, se[k]) if math.isnan(null) else wald(estimate, se[k], null)
        row = row if se[k] > 1e-12 else {"estimate": estimate}
        found.add("coefficients", fit=it.fit, term=term, **row, cells=(events[k],))
    if it.log_likelihood is None:
        return
    about = {"cause": it.fit, "cells": (it.events,), **_OVERALL}
    found.add("metrics", metric="events", estimate=float(it.events or 0), **about)
    found.add("metrics", metric="log_likelihood", estimate=it.log_likelihood, **about)
    for term, at in it.groups.items():
        z, correlation = it.estimate[at] / se[at], it.covariance[np.ix_(at, at)] / np.outer(se[at], se[at])
        sound = np.isfinite(correlation).all() and np.linalg.eigvalsh(correlation)[0] > 1e-12
        test = (
            chi_square(float(z @ np.linalg.solve(correlation, z)), len(at)) if sound else {"note": NO_VARIANCE}
        )
        found.add("metrics", metric="wald_test", term=term, **test, **about)


def _against(found: Findings, local: Estimates, published: Mapping[str, Published]) -> None:
    """Wald tests that the two studies share each coefficient, as in Pastor-Barriuso's appendix."""
    for k, it in zip(positions(published, list(local.terms), "published"), published.values(), strict=True):
        estimate, se, term = it.estimate * it.scale, (it.se or 0.0) * it.scale, local.terms[k]
        notes = [f"the published one times {it.scale:.4g}, its mean code"] * bool(it.codes)
        notes += ["without the published error, which overstates the evidence"] * (it.se is None)
        row = normal(estimate, se) if se else {"estimate": estimate}
        found.add("coefficients", fit="published", term=term, **row, note=notes[0] if it.codes else None)
        test = wald(float(local.estimate[k]) - estimate, math.sqrt(local.covariance[k, k] + se**2))
        about = {"cause": "disease", "reference": "published", "cells": (local.events,), **_OVERALL}
        found.add(
            "metrics",
            metric="coefficient_difference",
            term=term,
            note="; ".join(notes) or None,
            **test,
            **about,
        )


def _baselines(found: Findings, model: Proportional) -> None:
    """Where every column of the formula is zero."""
    baseline, strata = model.baseline, model.strata
    if len(strata) > MOST_CURVES:
        found.notes.append(
            f"{model.name}: with over {MOST_CURVES} strata, its baselines are in its saved form alone."
        )
        return
    name = "subdistribution_hazard" if isinstance(model, Subdistribution) else "hazard"
    for cause, predictor, heights in zip(CAUSES, model.predictors, baseline.heights, strict=False):
        with np.errstate(all="ignore"):
            at_zero = heights * np.exp(-predictor.centre @ predictor.beta)
        for stratum, (own, (first, last)) in enumerate(zip(at_zero, baseline.span, strict=True)):
            about = {
                "cause": cause,
                "grouping": ", ".join(strata.columns) or "overall",
                "group": strata.label(stratum),
            }
            ends = baseline.times[not baseline.steps :]
            within = (ends > first) & (ends <= last) & (not baseline.steps)
            cells = np.flatnonzero(within | (heights[stratum] > 0))
            first = first if baseline.steps or not len(cells) else baseline.times[cells[0]]
            x, y = (
                np.append(first, ends[cells]),
                accumulated((own * (1 if baseline.steps else np.diff(baseline.times)))[cells]),
            )
            for k in np.unique(np.linspace(0, len(cells), MOST_POINTS + 1).round().astype(int)):
                found.add("curves", curve=f"baseline_cumulative_{name}", x=x[k], y=y[k], **about)
            for k in cells if not baseline.steps and len(cells) <= MOST_POINTS else ():
                found.add("curves", curve=f"baseline_{name}", x=baseline.times[k], y=own[k], **about)
