"""A fitted model's rows of `coefficients`, `metrics` and `curves`."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from riskspark.core.arrays import CAUSES, Floats
from riskspark.core.result_rows import ResultRows, Row
from riskspark.fitting.fitter import Estimates, Fitted
from riskspark.imputation.chains import ImputationDesign
from riskspark.imputation.sample import TrainingSample
from riskspark.imputation.variables import Variable
from riskspark.kernels.sums import accumulated
from riskspark.models.fitted.literature import Published, positions
from riskspark.models.fitted.proportional import Proportional, Subdistribution
from riskspark.statistics.inference import NO_VARIANCE, chi_square, normal, wald
from riskspark.statistics.pooling import scale_reduction

MOST_POINTS, MOST_CURVES = 200, 100
UNSETTLED = 1.5
"""An R-hat above this is more than chance gives over a few sweeps."""
_OVERALL = {"grouping": "overall", "group": "all"}


def fit_results(fitted: Fitted, published: Mapping[str, Published], with_curves: bool) -> ResultRows:
    found, name = ResultRows(), fitted.model.name
    found.notes += [f"{name}: {note}." for note in fitted.notes]
    for estimates in fitted.estimates:
        found.include(regression_results(estimates))
    if published:
        _against(found, fitted.estimates[0], published)
    if isinstance(fitted.model, Proportional) and with_curves:
        _baselines(found, fitted.model)
    return ResultRows().include(found, model=name)


def regression_results(it: Estimates) -> ResultRows:
    found, se = ResultRows(), np.sqrt(np.maximum(np.diag(it.covariance), 0))
    events, nulls = (
        np.broadcast_to(np.nan if each is None else each, len(se)) for each in (it.events, it.null)
    )
    for k, term in enumerate(it.terms):
        row = wald(float(it.estimate[k]), se[k], nulls[k], it.rubin.df[k] if it.rubin else math.inf)
        row |= (
            {"df": it.rubin.df[k], "missing_information": it.rubin.missing_information[k]} if it.rubin else {}
        )
        row = row if se[k] > 1e-12 else {"estimate": float(it.estimate[k])}
        found.add("coefficients", fit=it.fit, term=term, **row, cells=(events[k],))
    if not it.is_regression:
        return found
    about = {"cause": it.fit, "cells": (it.events,), **_OVERALL}
    found.add("metrics", metric="events", estimate=float(it.events or 0), **about)
    if it.log_likelihood is not None:
        found.add("metrics", metric="log_likelihood", estimate=it.log_likelihood, **about)
    for term, at in it.groups.items():
        found.add("metrics", metric="wald_test", term=term, **_together(it, at, se[at]), **about)
    return found


def _together(it: Estimates, at: list[int], se: Floats) -> Row:
    with np.errstate(all="ignore"):
        z, correlation = it.estimate[at] / se, it.covariance[np.ix_(at, at)] / np.outer(se, se)
    if not (np.isfinite(correlation).all() and np.linalg.eigvalsh(correlation)[0] > 1e-12):
        return {"note": NO_VARIANCE}
    if it.rubin:
        return dict(zip(("estimate", "p_value"), it.rubin.wald(at), strict=True)) | {"df": len(at)}
    return chi_square(float(z @ np.linalg.solve(correlation, z)), len(at))


def imputation_results(
    variables: Sequence[Variable],
    rows: float,
    design: ImputationDesign,
    traces: Floats | None,
    sample: TrainingSample,
) -> ResultRows:
    """What is missing, and how the chains of all the rows moved. These are of no one model."""
    found = ResultRows()
    for it in variables:
        about = {"term": it.name, "method": it.kind, "cells": (it.missing, rows - it.missing), **_OVERALL}
        found.add("metrics", metric="missing", estimate=float(it.missing), **about)
        found.add("metrics", metric="missing_share", estimate=it.missing / rows, **about)
    if traces is None:
        return found
    for it, trace in zip((design.variables[v] for v in design.targets), traces.transpose(2, 0, 1), strict=True):
        r_hat = scale_reduction(trace[:, trace.shape[1] // 3 :])
        found.add("metrics", metric="imputation_r_hat", term=it.name, estimate=r_hat, **_OVERALL)
        if r_hat > UNSETTLED:
            found.notes.append(f"The chains of {it.name} differ (R-hat {r_hat:.2f}): raise imputation.sweeps.")
        for (number, sweep), mean in np.ndenumerate(trace):
            place = {"grouping": it.name, "group": str(number + 1), "cells": (it.missing,)}
            found.add("curves", curve="imputation_trace", x=sweep + 1.0, y=float(mean), **place)
    if not sample.whole:
        found.notes.append(
            f"The imputation's regressions were fitted to {len(sample.units):,} rows, drawn by outcome, and "
            "applied to all."
        )
    return found


def _against(found: ResultRows, local: Estimates, published: Mapping[str, Published]) -> None:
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


def _baselines(found: ResultRows, model: Proportional) -> None:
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
