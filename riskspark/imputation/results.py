"""The rows of `metrics` and `curves` that describe an imputation. They belong to no one model."""

from collections.abc import Sequence

import numpy as np

from riskspark.core.arrays import Floats
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.notes import Note, PeopleCount
from riskspark.core.result_rows import ResultRows
from riskspark.imputation.design import ImputationDesign
from riskspark.imputation.sample import TrainingSample
from riskspark.imputation.variables import Variable
from riskspark.statistics.pooling import scale_reduction

MISSING = define_metric(
    MetricSpec(
        name="missing",
        label="missing values",
        definition=(
            "The number of rows in which a variable is missing, and so is imputed. Of a variable that is "
            "constant over each person's start-stop rows, it is the number of people who have it in no row."
        ),
        lowest=0.0,
        reveals="the numbers of rows with and without the variable",
    )
)
MISSING_SHARE = define_metric(
    MetricSpec(
        name="missing_share",
        label="share missing",
        definition="The share of the rows in which a variable is missing.",
        lowest=0.0,
        highest=1.0,
        reveals="the numbers of rows with and without the variable",
    )
)
IMPUTATION_R_HAT = define_metric(
    MetricSpec(
        name="imputation_r_hat",
        label="R-hat",
        definition=(
            "Gelman and Rubin's R-hat of the mean imputed value, after the first third of the sweeps. "
            "It is near 1 once the chains have forgotten their start."
        ),
        lowest=0.0,
    )
)
IMPUTATION_TRACE = define_metric(
    MetricSpec(
        name="imputation_trace",
        label="mean imputed value",
        definition="The mean of a variable's imputed values in one chain, after sweep x.",
        table="curves",
        reveals="the number of rows in which the variable is missing",
    )
)

UNSETTLED_R_HAT = 1.5
"""An R-hat above this is more than chance gives over a few sweeps."""
_OVERALL = {"grouping": "overall", "group": "all"}


def imputation_results(
    variables: Sequence[Variable],
    rows: float,
    design: ImputationDesign,
    traces: Floats | None,
    sample: TrainingSample,
) -> ResultRows:
    """Report what is missing of these variables among so many rows, and how their chains moved.

    traces: the mean imputed value by [chain, sweep, imputed variable], or None if no chain was run.
    """
    results = ResultRows()
    for variable in variables:
        cells = (variable.missing, rows - variable.missing)
        shared = {"term": variable.name, "method": variable.kind, "cells": cells, **_OVERALL}
        results.add("metrics", metric=MISSING.name, estimate=float(variable.missing), **shared)
        results.add("metrics", metric=MISSING_SHARE.name, estimate=variable.missing / rows, **shared)
    if traces is None:
        return results

    names = {variable.name for variable in variables}
    for position, target in enumerate(design.targets):
        if design.variables[target].name in names:
            results.include(_chain_results(design.variables[target], traces[:, :, position]))
    if not sample.whole:
        template = (
            "The imputation's regressions were fitted to {rows:,} rows, drawn by outcome, and applied to all."
        )
        results.notes.append(
            Note("imputation_trained_on_sample", template, rows=PeopleCount(len(sample.units)))
        )
    return results


def _chain_results(variable: Variable, trace: Floats) -> ResultRows:
    """Report one variable's trace, which is [chain, sweep], and whether its chains agree."""
    results = ResultRows()
    burn_in = trace.shape[1] // 3
    r_hat = scale_reduction(trace[:, burn_in:])
    results.add("metrics", metric=IMPUTATION_R_HAT.name, term=variable.name, estimate=r_hat, **_OVERALL)
    if r_hat > UNSETTLED_R_HAT:
        template = "The chains of {variable} differ (R-hat {r_hat:.2f}): raise imputation.sweeps."
        results.notes.append(Note("chains_unsettled", template, variable=variable.name, r_hat=r_hat))
    for (chain, sweep), mean in np.ndenumerate(trace):
        results.add(
            "curves",
            curve=IMPUTATION_TRACE.name,
            grouping=variable.name,
            group=str(chain + 1),
            x=sweep + 1.0,
            y=float(mean),
            cells=(variable.missing,),
        )
    return results
