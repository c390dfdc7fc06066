"""What a change in modifiable risk factors would do to risk (Pfeiffer & Gail 2017, 10.5.2.2).

A person has the absolute risk r as she is, and r0 under the scenario. Her risk reduction is d = r - r0 (10.1),
and her fractional reduction is fd = d / r (10.2). The results are weighted means of these in each group.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from riskspark.core.arrays import Floats, Mask, over
from riskspark.core.horizons import Horizon
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.notes import Note
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, Total, once, ready, together
from riskspark.models.base import AnyModel
from riskspark.models.fitted.proportional import Proportional
from riskspark.pipelines.plan.people import PlanBatch
from riskspark.pipelines.plan.ratios import PEOPLE, Question, Ratio, Terms, TotalsByGroup, each_group
from riskspark.pipelines.plan.sampling_variance import PopulationSample, SamplingVariances, estimate_columns
from riskspark.statistics.groups import Grouping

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

MOST_GROUPS_WITH_GRADIENTS = 1_000
"""A column with more values than this gets no variance from the model, as each group needs a gradient."""


@dataclass(frozen=True)
class Reductions(Question):
    """The risk that one scenario takes away."""

    scenario: str

    def terms(self, batch: PlanBatch) -> Terms:
        """Return each person's r, d and fd. Someone whose risk is 0 has none to lose, so her fd is 0."""
        outlook = self.outlook(batch)
        r = outlook.risk
        d = r - outlook.scenario_risks[self.scenario]
        fd = over(d, r)
        return Terms(np.stack([r, d, fd]), selected=outlook.has_risk)

    def ratios(self, people: Floats, totals: Floats) -> list[Ratio]:
        """Return the results from the weighted totals of r, d and fd."""
        r, d, fd = totals
        return [
            Ratio(PEOPLE, people),
            Ratio(MEAN_RISK, r, people),
            Ratio(MEAN_SCENARIO_RISK, r - d, people),
            Ratio(MEAN_RISK_REDUCTION, d, people),  # Equation 10.3.
            Ratio(MEAN_FRACTIONAL_REDUCTION, fd, people),  # Equation 10.5.
            Ratio(FRACTIONAL_MEAN_REDUCTION, d, r),  # Equation 10.6.
            Ratio(CASES_PREVENTED, d),
        ]


def with_covariance(model: AnyModel) -> Proportional | None:
    """Return the model if it has the covariance of its parameters, and otherwise None."""
    return model if isinstance(model, Proportional) and model.uncertainty else None


def reductions(
    model: AnyModel,
    horizon: Horizon,
    scenario: str,
    groupings: Sequence[Grouping],
    sample: PopulationSample | None,
) -> Computation[ResultRows]:
    """Estimate a scenario's reductions in each group.

    A result's variance has a part from the model, if that has a covariance, and a part from the sampling, if
    the job has a design. Both take who is in each decile as given.
    """
    question = Reductions(model.name, horizon, scenario)
    few_groups = [grouping for grouping in groupings if len(grouping) <= MOST_GROUPS_WITH_GRADIENTS]
    many_groups = [grouping for grouping in groupings if len(grouping) > MOST_GROUPS_WITH_GRADIENTS]
    groupings = few_groups + many_groups
    fitted = with_covariance(model)

    sums, gradients = yield from together(
        once(TotalsByGroup(question, groupings)),
        once(Total(partial(_gradients_of_totals, fitted, question, few_groups))) if fitted else ready(None),
    )
    results = question.ratios(sums.people, sums.totals)
    from_model = _model_variances(fitted, question, results, gradients) if fitted else None
    from_sampling = (yield SamplingVariances(question, groupings, results, sample)) if sample else None

    rows = ResultRows()
    for group, (grouping, label) in enumerate(each_group(groupings)):
        names = {"scenario": scenario, "grouping": grouping.name, "group": label}
        for position, result in enumerate(results):
            sampling_variance = None if from_sampling is None else from_sampling[position, group]
            model_variance = (
                None if from_model is None or result.spec is PEOPLE else from_model[position, group]
            )
            columns = estimate_columns(
                result.spec, result.estimate[group], grouping, sampling_variance, model_variance
            )
            rows.add("metrics", metric=result.spec.name, cells=sums.cells(group), **names, **columns)
    if fitted:
        rows.notes += _notes_on_missing_intervals(model.name, gradients, bool(many_groups))
    return rows


def _gradients_of_totals(
    model: Proportional, question: Reductions, groupings: Sequence[Grouping], batch: PlanBatch
) -> Floats:
    """Return the gradients of the totals of r, d and fd in the model's parameters, as [term, group, parameter].

    With a prime for the gradient, d' = r' - r0'. As fd = 1 - r0 / r, fd' = r' r0 / r² - r0' / r.
    """
    outlook = question.outlook(batch)
    weights = _weights_by_group(batch, groupings, outlook.has_risk)

    def weighted_gradients(scenario: str | None, factor: Floats) -> list[Floats]:
        """Return each group's total of the risk's gradient, and its total of that gradient times `factor`."""
        risk_factors = batch.risk_factors[model.name, scenario]
        both = model.summed_gradients(risk_factors, outlook.years, sparse.vstack([weights, weights * factor]))
        return np.split(both, 2)

    r0 = outlook.scenario_risks[question.scenario]
    one_over_r = over(1, outlook.risk)
    r0_over_r = over(r0, outlook.risk)  # This is exactly 1 where nothing changes, so that fd' is exactly 0.
    of_r, of_fd_through_r = weighted_gradients(None, r0_over_r * one_over_r)
    of_r0, of_fd_through_r0 = weighted_gradients(question.scenario, one_over_r)
    return np.stack([of_r, of_r - of_r0, of_fd_through_r - of_fd_through_r0])


def _weights_by_group(batch: PlanBatch, groupings: Sequence[Grouping], included: Mask) -> sparse.csr_array:
    """Return the matrix [group, person] that has each included person's weight in each of her groups."""
    people = np.flatnonzero(included)
    weight = batch.weight[people]
    blocks = []
    for grouping in groupings:
        group = grouping.codes(batch)[people]
        blocks.append(sparse.csr_array((weight, (group, people)), shape=(len(grouping), len(batch))))
    return sparse.vstack(blocks)


def _model_variances(
    model: Proportional, question: Reductions, results: Sequence[Ratio], gradients: Floats
) -> Floats:
    """Return each result's variance g' V g by the delta method, as [result, group].

    Here g is the result's gradient in the model's parameters, and V is their covariance. The variance is NaN in
    the last groups, if `gradients` stops short of them, and in a group where someone lacks a risk factor.
    """
    covariance = model.block_covariance()
    of_totals = gradients.transpose(0, 2, 1)  # As [term, parameter, group].
    of_people = np.zeros(of_totals.shape[1:])  # The weights do not depend on the model.
    groups = np.arange(of_totals.shape[2])

    variances = np.full((len(results), len(results[0].estimate)), np.nan)
    for position, change in enumerate(question.ratios(of_people, of_totals)):
        g = results[position].derivative(change, groups)
        with np.errstate(all="ignore"):
            variances[position, groups] = (g * (covariance @ g)).sum(axis=0)
    return variances


def _notes_on_missing_intervals(model: str, gradients: Floats, has_many_groups: bool) -> list[Note]:
    notes = []
    if np.isnan(gradients).any():
        template = "{model}: a group with a missing risk factor in it gets no intervals."
        notes.append(Note("missing_risk_factor_no_interval", template, model=model))
    if has_many_groups:
        template = "A column with more than {most:,} values gets no intervals."
        notes.append(Note("many_groups_no_interval", template, most=MOST_GROUPS_WITH_GRADIENTS))
    return notes
