"""Scenarios, against closed forms and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from planning.examples import has_note, model_with_covariance, plan, population, risk_of, value, younger_people
from support import cohort, fit, flat, metric, one, reasons, rows

import riskspark


def in_top_decile(risk, weight):
    order = risk.sort_values().index
    reaches_nine_tenths = weight[order].cumsum() >= 0.9 * weight.sum()
    return risk > risk[order][reaches_nine_tenths].iloc[0]


@pytest.mark.parametrize(("horizon", "years"), [("10", 10), ("age:80", 30)])
def test_reductions_have_their_closed_form_in_every_group(horizon, years):
    data = population()
    changes = {"alcohol": 0, "bmi": {"times": 0.9, "add": 1, "at_least": 22, "at_most": 27}}
    risk = risk_of(data.alcohol, data.bmi, years)
    scenario_risk = risk_of(0, (0.9 * data.bmi + 1).clip(22, 27), years)
    reduction = risk - scenario_risk
    members = {
        ("overall", "all"): True,
        ("site", "b"): data.site == "b",
        ("decile", "10"): in_top_decile(risk_of(data.alcohol, data.bmi, 10), data.weight),
    }

    results = plan(data, scenarios={"s": changes}, horizons=[10, "age:80"], group_by="site")

    for (grouping, group), is_member in members.items():
        weight = data.weight * is_member
        expected = {
            "mean_risk_reduction": weight @ reduction / weight.sum(),
            "mean_fractional_reduction": weight @ (reduction / risk) / weight.sum(),
            "fractional_mean_reduction": weight @ reduction / (weight @ risk),
            "cases_prevented": weight @ reduction,
            "mean_scenario_risk": weight @ scenario_risk / weight.sum(),
        }
        for name, estimate in expected.items():
            reported = value(results, name, grouping=grouping, group=group, horizon=horizon)
            assert reported == pytest.approx(estimate, rel=1e-11)
    scores = rows(results.scores, scenario="s", horizon=horizon)
    np.testing.assert_allclose(scores.risk_reduction, reduction, atol=1e-15)
    assert results.metrics.se.isna().all()


def nudged(model, step):
    """The model with its two coefficients, and then the log levels of its baseline, moved by `step`."""
    predictors = [
        replace(predictor, beta=predictor.beta + step[cause])
        for cause, predictor in enumerate(model.predictors)
    ]
    heights = model.baseline.heights * np.exp(step[2:][model.uncertainty.block])
    baseline = replace(model.baseline, heights=heights)
    return replace(model, predictors=predictors, baseline=baseline, uncertainty=None)


def test_a_standard_error_is_the_delta_method_by_finite_differences():
    data = younger_people()
    model = model_with_covariance()
    covariance = model.uncertainty.covariance
    keys = {"scenarios": {"s": {"x": {"at_most": 0}}}, "group_by": "sex"}

    metrics = plan(data, model, **keys).metrics

    slopes = []
    for step in 1e-6 * np.eye(len(covariance)):
        moved = plan(data, nudged(model, step), **keys).metrics
        slopes.append((moved.estimate - metrics.estimate) / 1e-6)
    expected = np.sqrt(np.einsum("im,ij,jm->m", slopes, covariance, slopes))
    compared = (metrics.metric != "people") & (metrics.grouping != "decile")
    np.testing.assert_allclose(metrics.se[compared], expected[compared], rtol=1e-4)


def followed_cohort(size):
    random = np.random.default_rng(2)
    x = random.normal(size=size)
    censoring = np.full(size, 6.0)
    onset = random.exponential(10 * np.exp(-0.5 * x))
    death = random.exponential(20, size)
    times = np.stack([censoring, onset, death])
    return cohort(x=x, follow_up=times.min(axis=0), event=times.argmin(axis=0))


def test_the_mean_risk_of_like_people_has_the_standard_error_of_one_though_the_baseline_is_in_blocks():
    keys = {"type": "cox", "formula": "x", "time_scale": "follow_up", "risk_intervals": True}
    model = fit(followed_cohort(1500), keys).models["m"]

    results = plan(cohort(x=[1.0] * 3), model, scenarios={"s": {"x": 0}})

    assert model.uncertainty.cell_variance is not None
    assert metric(results, "mean_risk").se == pytest.approx(results.scores.absolute_risk_se[0], rel=2e-3)


def test_a_column_of_very_many_groups_gets_no_intervals_from_the_model():
    data = cohort(x=np.linspace(-1, 1, 1001), street=range(1001), sex="f")

    results = plan(data, model_with_covariance(), scenarios={"s": {"x": 0}}, group_by=["street", "sex"])

    assert rows(results.metrics, grouping="street").se.isna().all()
    assert metric(results, "mean_risk", grouping="sex").se == pytest.approx(metric(results, "mean_risk").se)
    assert has_note(results, "more than 1,000 values gets no intervals")


def test_a_row_that_a_scenario_makes_invalid_is_rejected_once_with_its_new_value():
    scenarios = {"less": {"rr": {"add": -1}}, "one": {"rr": 1}}

    results = plan(cohort(rr=[2, 0.5, None]), flat(relative_risk="rr"), scenarios=scenarios)

    assert reasons(results) == {
        "2": "rr: under the scenario less, out of range: must be at least 0",
        "3": "rr: missing: fill it in",
    }
    assert one(results.rejected, person_id="2").value == "-0.5"
    assert results.scores.person_id.tolist() == ["1"] * 3


def test_a_change_reads_words_as_the_model_does_and_leaves_its_codes():
    like_women = riskspark.simulate_cohort(1).iloc[[0] * 4]
    women = like_women.assign(person_id=range(4), affected_relatives=["2", "2+", "99", "unknown"])

    results = plan(women, "bcrat", scenarios={"s": {"affected_relatives": {"at_most": 1}}})

    two, two_or_more, code, unknown = rows(results.scores, scenario="s").risk_reduction
    assert two == two_or_more > 0
    assert code == unknown == 0
    assert has_note(results, "being no number: 1 of")


def test_a_change_reads_yes_as_1():
    results = plan(cohort(alcohol=["1", "yes"], bmi=20), scenarios={"s": {"alcohol": {"times": 0}}})

    assert rows(results.scores, scenario="s").risk_reduction.nunique() == 1
