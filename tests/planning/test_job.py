"""A plan job as a whole: its keys, its measures, its engines and its disclosure control."""

import pandas as pd
import pytest
from planning.examples import EVERY_QUESTION, model_with_covariance, plan, population, younger_people
from support import assert_same_numbers, flat, pandas, rows

from riskspark import RiskSparkError
from riskspark.core.metrics import find_metric


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "needs at least one of scenarios, treatments, budget, trial"),
        ({"scenarios": {"s": {"alcohl": 0}}}, "no risk factor of a model. Did you mean 'alcohol'"),
        ({"scenarios": {"s": {}}}, "changes nothing"),
        (
            {"scenarios": {"s": {"bmi": {"most": 1}}}},
            "scenarios.s.bmi: unknown key 'most'. Did you mean 'at_most'",
        ),
        (
            {"treatments": {"t": {"relative_risk": 0.5, "outcomes": {"x": {"rate": 110, "relative_risk": 2}}}}},
            "per 100,000",
        ),
        ({"budget": {"share": 0.5, "assessment_cost": 0}, "group_by": "site"}, "group_by is for scenarios"),
        ({"trial": {"hazard_ratio": 1}}, "no trial can detect"),
    ],
)
def test_a_wrong_plan_says_what_to_write(keys, message):
    with pytest.raises(RiskSparkError, match=message):
        plan(population(20), **keys)


def test_every_metric_and_curve_has_a_spec_that_a_limit_can_name():
    results = plan(population(), **EVERY_QUESTION, limits=[{"metric": "cases_prevented", "at_least": 0}])

    assert all(find_metric(name) for name in results.metrics.metric)
    assert all(find_metric(name, "curves") for name in results.curves.curve)


def test_a_small_group_is_hidden_with_another_in_each_scenario():
    data = population(60).assign(site=["rare"] * 3 + ["a"] * 27 + ["b"] * 30)

    results = plan(data, scenarios={"s": {"alcohol": 0}, "t": {"bmi": 20}}, group_by="site", min_cell_count=5)

    shown = rows(results.metrics, grouping="site").dropna(subset="estimate")
    assert set(shown.group) == {"b"}
    assert set(shown.scenario) == {"s", "t"}


def sorted_scores(results):
    scores = pandas(results.scores).drop(columns="run_id")
    return scores.sort_values(["person_id", "scenario"], ignore_index=True)


def test_any_engine_and_batches_give_the_same_plan(engine, set_limits):
    data = younger_people()
    model = model_with_covariance()
    outcomes = {"stroke": {"model": flat(), "relative_risk": 1.2}}
    keys = {
        "scenarios": {"s": {"x": 0}},
        "treatments": {"t": {"relative_risk": 0.8, "outcomes": outcomes}},
        "budget": {"share": 0.3, "assessment_cost": 0.05},
        "trial": {"hazard_ratio": 0.7, "thresholds": 0.05},
        "group_by": "sex",
    }
    in_one_batch = plan(data, model, **keys)

    set_limits(batch_rows=100)
    in_batches = plan(data[::-1], model, engine=engine, **keys)

    assert_same_numbers(in_one_batch, in_batches, ("metrics", "curves"))
    pd.testing.assert_frame_equal(sorted_scores(in_one_batch), sorted_scores(in_batches))
