"""What setting a modifiable factor would do to risk. Pfeiffer & Gail 10.1 to 10.6."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from riskspark.core.arrays import Floats, over
from riskspark.core.horizons import Horizon
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, Total, once, ready, together
from riskspark.formulas.expressions import FLAGS, coded
from riskspark.inputs import values
from riskspark.models.base import AnyModel
from riskspark.models.fitted.proportional import Proportional
from riskspark.pipelines.plan.people import Planned, by_group
from riskspark.pipelines.plan.settings import Change
from riskspark.statistics.groups import Grouping
from riskspark.statistics.inference import normal, positive

MEAN_RISK = define_metric(
    MetricSpec(
        name="mean_risk",
        label="mean risk",
        definition="The mean absolute risk r of a group's people as they are.",
        lowest=0.0,
        highest=1.0,
        as_percentage=True,
        scale="log",
        reveals="the people in the group",
    )
)
MEAN_SCENARIO_RISK = define_metric(
    MetricSpec(
        name="mean_scenario_risk",
        label="mean risk under the scenario",
        definition="The mean absolute risk r0 that a group's people would have under the scenario.",
        lowest=0.0,
        highest=1.0,
        as_percentage=True,
        scale="log",
        reveals="the people in the group",
    )
)
MEAN_RISK_REDUCTION = define_metric(
    MetricSpec(
        name="mean_risk_reduction",
        label="mean reduction",
        definition="The mean of r - r0, a person's risk less her risk under the scenario.",
        lowest=-1.0,
        highest=1.0,
        as_percentage=True,
        reveals="the people in the group",
    )
)
MEAN_FRACTIONAL_REDUCTION = define_metric(
    MetricSpec(
        name="mean_fractional_reduction",
        label="mean fraction",
        definition="The mean of (r - r0) / r, a person's reduction as a share of her risk. That share is 0 "
        "for someone who has no risk.",
        highest=1.0,
        as_percentage=True,
        reveals="the people in the group",
    )
)
FRACTIONAL_MEAN_REDUCTION = define_metric(
    MetricSpec(
        name="fractional_mean_reduction",
        label="fraction of mean",
        definition="The mean reduction over the mean risk, which is the share of the expected cases that the "
        "scenario prevents.",
        highest=1.0,
        as_percentage=True,
        reveals="the people in the group",
    )
)
CASES_PREVENTED = define_metric(
    MetricSpec(
        name="cases_prevented",
        label="cases",
        definition="The weighted sum of r - r0, which is the number of expected cases that the scenario "
        "prevents.",
        reveals="the people in the group",
    )
)

MOST_WITH_INTERVALS = 1_000
"""Groups of one column."""
Codes = Mapping[str, Sequence[float]]
"""By column, the numbers that stand for something else."""


def changed(columns: Mapping[str, pa.Array], changes: Mapping[str, Any], codes: Codes) -> dict[str, pa.Array]:
    return {name: _changed(columns[name], to, codes.get(name, ())) for name, to in changes.items()}


def _changed(column: pa.Array, to: Any, codes: Sequence[float]) -> pa.Array:
    if not isinstance(to, Change):
        return pa.repeat(to, len(column))

    def change(old: Floats) -> Floats:
        return np.where(np.isin(old, codes), old, np.clip(old * to.times + to.add, to.at_least, to.at_most))

    if values.numbers(column)[1].any():
        meant = pa.array(coded(values.labels(column), FLAGS | {"2+": 2.0}), from_pandas=True)
        column = pc.coalesce(values.texts(meant), values.texts(column))
    return values.with_numbers(column, change)


def with_covariance(model: object) -> Proportional | None:
    return model if isinstance(model, Proportional) and model.uncertainty else None


def _measures(model: str, horizon: Horizon, scenario: str, batch: Planned) -> Floats:
    it = batch.outlooks[model, horizon]
    reduction = it.risk - it.under[scenario]
    return np.stack([it.risk, reduction, over(reduction, it.risk)])  # someone without risk has none to lose


def _gradients(
    model: Proportional, horizon: Horizon, scenario: str, groupings: Sequence[Grouping], batch: Planned
) -> Floats:
    """Of the sums of `_measures` in the model's parameters, as [measure, group, parameter]."""
    it, people = batch.outlooks[model.name, horizon], np.arange(len(batch))
    members = sparse.vstack(
        [sparse.csr_array((batch.weight, (by.codes(batch), people)), (len(by), len(batch))) for by in groupings]
    )
    inverse = over(1, it.risk)
    (before, of_ratio), (after, of_ratio_after) = (
        np.split(
            model.summed_gradients(
                batch.read[model.name, name], it.years, sparse.vstack([members, members * factor])
            ),
            2,
        )
        for name, factor in ((None, it.under[scenario] * inverse**2), (scenario, inverse))
    )
    return np.stack([before, before - after, of_ratio - of_ratio_after])


def reductions(
    model: AnyModel, horizon: Horizon, scenario: str, groupings: Sequence[Grouping]
) -> Computation[ResultRows]:
    """The intervals are the model's: they take the cohort, and who is in each decile, as given."""
    groupings = sorted(groupings, key=lambda by: len(by) > MOST_WITH_INTERVALS)
    found, fitted, few = (
        ResultRows(),
        with_covariance(model),
        [by for by in groupings if len(by) <= MOST_WITH_INTERVALS],
    )
    groups, gradients = yield from together(
        by_group(groupings, partial(_measures, model.name, horizon, scenario)),
        once(Total(partial(_gradients, fitted, horizon, scenario, few)))
        if fitted
        else ready(np.zeros((3, 0, 0))),
    )
    covariance = fitted.block_covariance() if fitted else np.zeros((0, 0))
    for k, (group, people, (risk, reduction, fraction)) in enumerate(groups):
        of_risk, of_reduction, of_fraction = (
            gradients[:, k] if k < gradients.shape[1] else np.full((3, len(covariance)), np.nan)
        )
        with np.errstate(all="ignore"):
            metrics = {
                "people": (people, None),
                "mean_risk": (risk / people, of_risk / people),
                "mean_scenario_risk": ((risk - reduction) / people, (of_risk - of_reduction) / people),
                "mean_risk_reduction": (reduction / people, of_reduction / people),
                "mean_fractional_reduction": (fraction / people, of_fraction / people),
                "fractional_mean_reduction": (
                    reduction / risk,
                    (of_reduction - reduction / risk * of_risk) / risk,
                ),
                "cases_prevented": (reduction, of_reduction),
            }
        for metric, (estimate, gradient) in metrics.items():
            row = {"estimate": float(estimate)}
            if fitted and gradient is not None and np.isfinite(variance := gradient @ covariance @ gradient):
                row = (positive if metric.endswith("risk") else normal)(
                    float(estimate), max(variance, 0) ** 0.5
                )
            found.add("metrics", metric=metric, scenario=scenario, **group, **row)
    if fitted and np.isnan(gradients[:, 0]).any():
        found.notes.append(f"{model.name}: a group with a missing risk factor in it gets no intervals.")
    if fitted and len(few) < len(groupings):
        found.notes.append(f"A column with more than {MOST_WITH_INTERVALS:,} values gets no intervals.")
    return found
