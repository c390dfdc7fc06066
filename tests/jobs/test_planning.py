"""Plan jobs, against closed forms, the tables of Pfeiffer & Gail, a grid search and simulated trials."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import (
    assert_same_numbers,
    cohort,
    fit,
    fixture_cohort,
    flat,
    given_risks,
    metric,
    one,
    pandas,
    reasons,
    rows,
)

import riskspark
from riskspark import RiskSparkError
from riskspark.pipelines.plan.budget import Lorenz

LIFESTYLE = flat(0.004, 0.01, coefficients={"alcohol": 0.2, "bmi": 0.02})


def plan(data, models=LIFESTYLE, **keys):
    return riskspark.plan(data, models, **{"max_rejected": 1, **keys})


def value(results, name, **where):
    return metric(results, name, **where).estimate


def population(size=500):
    random = np.random.default_rng(1)
    return cohort(
        alcohol=random.poisson(1, size),
        bmi=random.normal(26, 4, size),
        site=random.choice(["a", "b"], size),
        weight=random.uniform(1, 3, size),
    )


def risk_of(alcohol, bmi, years, ratio=1.0):
    hazard = ratio * 0.004 * np.exp(0.2 * alcohol + 0.02 * bmi)
    return hazard / (hazard + 0.01) * -np.expm1(-(hazard + 0.01) * years)


def test_reductions_have_their_closed_form_in_every_group():
    data = population()
    changes = {"alcohol": 0, "bmi": {"times": 0.9, "add": 1, "at_least": 22, "at_most": 27}}
    results = plan(data, scenarios={"s": changes}, horizons=[10, "age:80"], group_by="site")
    first, w = risk_of(data.alcohol, data.bmi, 10), data.weight
    order = first.sort_values().index
    top = first > first[order][w[order].cumsum() >= 0.9 * w.sum()].iloc[0]
    for horizon, years in (("10", 10), ("age:80", 30)):
        now, then = risk_of(data.alcohol, data.bmi, years), risk_of(0, (0.9 * data.bmi + 1).clip(22, 27), years)
        for grouping, group, among in (
            ("overall", "all", w > 0),
            ("site", "b", data.site == "b"),
            ("decile", "10", top),
        ):
            own, saved = w * among, now - then
            expected = {
                "mean_risk_reduction": own @ saved / own.sum(),
                "mean_fractional_reduction": own @ (saved / now) / own.sum(),
                "fractional_mean_reduction": own @ saved / (own @ now),
                "cases_prevented": own @ saved,
                "mean_scenario_risk": own @ then / own.sum(),
            }
            found = {
                name: value(results, name, grouping=grouping, group=group, horizon=horizon) for name in expected
            }
            assert found == pytest.approx(expected, rel=1e-11)
        np.testing.assert_allclose(
            rows(results.scores, scenario="s", horizon=horizon).risk_reduction, saved, atol=1e-15
        )
    assert results.metrics.se.isna().all()


def test_an_error_is_the_delta_method_by_finite_differences():
    data = fixture_cohort().query("entry_age < 65")
    keys = {"type": "piecewise", "formula": "x", "breaks": [20, 60, 110], "risk_intervals": True}
    model, job = fit(data, keys).models["m"], {"scenarios": {"s": {"x": {"at_most": 0}}}, "group_by": "sex"}
    results, known = plan(data, model, **job), model.uncertainty
    slopes = []
    for step in 1e-6 * np.eye(len(known.covariance)):
        predictors = [replace(it, beta=it.beta + step[k]) for k, it in enumerate(model.predictors)]
        baseline = replace(model.baseline, heights=model.baseline.heights * np.exp(step[2:][known.block]))
        nudged = replace(model, predictors=predictors, baseline=baseline, uncertainty=None)
        slopes.append((plan(data, nudged, **job).metrics.estimate - results.metrics.estimate) / 1e-6)
    errors = np.sqrt(np.einsum("im,ij,jm->m", slopes, known.covariance, slopes))
    compared = (results.metrics.metric != "people") & (results.metrics.grouping != "decile")
    np.testing.assert_allclose(results.metrics.se[compared], errors[compared], rtol=1e-4)


def simulated(random, size):
    x = random.normal(size=size)
    times = np.stack(
        [np.full(size, 6.0), random.exponential(10 * np.exp(-0.5 * x)), random.exponential(20, size)]
    )
    return cohort(x=x, follow_up=times.min(axis=0), event=times.argmin(axis=0))


def test_the_mean_risk_of_like_people_has_the_error_of_one_though_the_baseline_is_kept_in_blocks():
    keys = {"type": "cox", "formula": "x", "time_scale": "follow_up", "risk_intervals": True}
    model = fit(simulated(np.random.default_rng(2), 1500), keys).models["m"]
    results = plan(cohort(x=[1.0] * 3), model, scenarios={"s": {"x": 0}})
    assert model.uncertainty.own is not None
    assert metric(results, "mean_risk").se == pytest.approx(results.scores.absolute_risk_se[0], rel=2e-3)


TABLE_10_3 = {"hip": (101.6, 0.55), "endometrial": (81.4, 4.01), "stroke": (110, 1.59), "embolism": (50, 3.01)}
TAMOXIFEN = {
    "relative_risk": 0.51,
    "outcomes": {
        name: {"rate": rate / 1e5, "relative_risk": ratio} for name, (rate, ratio) in TABLE_10_3.items()
    },
}


def events(results, method, term="total", **where):
    return value(results, "expected_events", method=method, term=term, **where)


def test_table_10_3_and_the_threshold_of_7_4_6():
    results = plan(
        cohort(r=[246.6e-5], weight=1e5), given_risks("r", horizon=1), treatments={"t": TAMOXIFEN}, horizons=1
    )
    assert [round(events(results, method), 1) for method in ("treat_none", "treat_all")] == [589.6, 833.5]
    assert [round(events(results, "treat_all", term), 1) for term in ("disease", *TABLE_10_3)] == [
        125.8,
        55.9,
        326.4,
        174.9,
        150.5,
    ]
    assert round(1e5 * value(results, "benefit_threshold"), 1) == 744.3
    five = plan(cohort(r=[0.0372, 0.0373]), given_risks("r"), treatments={"t": TAMOXIFEN})
    assert rows(five.scores, scenario="t").benefit_threshold.round(4).tolist() == [0.0372] * 2
    assert np.sign(rows(five.scores, scenario="t").net_benefit).tolist() == [-1, 1]


def test_table_10_4_with_a_perfect_model():
    perfect = cohort(r=[1.0, 0.0], weight=[246.6, 1e5 - 246.6])
    results = plan(perfect, given_risks("r", horizon=1), treatments={"t": TAMOXIFEN}, horizons=1)
    assert round(events(results, "treat_by_risk"), 1) == 469.7


@pytest.mark.parametrize("printed", [True, False])
def test_table_6_6(printed):
    """Its counts under tamoxifen are not quite its rounded relative risks times its rounded counts without."""
    table = {
        "disease": (200, 0.51, 103, 1),
        "hip": (2, 0.55, 1, 1),
        "endometrial": (10, 2.53, 26, 1),
        "stroke": (22, 1.59, 35, 1),
        "embolism": (7, 3.01, 22, 1),
        "in situ": (106, 0.50, 53, 0.5),
        "thrombosis": (24, 1.60, 39, 0.5),
    }
    outcomes = {
        name: {"risk": none / 1e4, "relative_risk": ratio if printed else treated / none, "weight": weight}
        for name, (none, ratio, treated, weight) in table.items()
    }
    treatment = {"relative_risk": outcomes.pop("disease")["relative_risk"], "outcomes": outcomes}
    results = plan(cohort(r=[0.02], weight=1e4), given_risks("r"), treatments={"t": treatment})
    totals = [
        sum(events(results, method, name) for name, row in table.items() if row[3] == weight)
        for method in ("treat_none", "treat_all")
        for weight in (1, 0.5)
    ]
    assert totals == pytest.approx([241, 130, *((184.45, 91.4) if printed else (187, 92))])
    gain = value(results, "mean_net_benefit", method="treat_all")
    assert 1e4 * gain == pytest.approx(totals[0] - totals[2] + (totals[1] - totals[3]) / 2)


def test_another_outcome_can_have_a_model_and_each_person_her_own_threshold():
    data = cohort(r=[0.03, 0.03, 0.08], stroke=[0.01, 0.04, 0.04])
    outcomes = {"stroke": {"model": given_risks("stroke")[0], "relative_risk": 1.5, "weight": 2}}
    results = plan(data, given_risks("r"), treatments={"t": {"relative_risk": 0.4, "outcomes": outcomes}})
    own = rows(results.scores, scenario="t")
    np.testing.assert_allclose(
        [own.net_benefit, own.benefit_threshold], [0.6 * data.r - data.stroke, data.stroke / 0.6]
    )
    assert value(results, "share_treated", method="treat_by_risk") == pytest.approx(2 / 3)
    assert events(results, "treat_by_risk", "stroke") == pytest.approx(0.015 + 0.04 + 0.06)
    assert set(results.scores.model) == {"r"}


@given(
    st.lists(st.integers(0, 30), min_size=1, max_size=10).filter(any),
    st.floats(0.01, 1),
    st.sampled_from([0, 0.01, 0.05, 0.2, 0.6]),
)
def test_the_budget_optimum_equals_a_grid_search(risks, h, k):
    risks = np.sort(risks)[::-1]
    curve = Lorenz(np.linspace(0, 1, len(risks) + 1), np.append(0, np.cumsum(risks)) / risks.sum())
    g, p, m, benefit = np.nan_to_num(curve.best(h, k))
    assert g * k + g * p + (1 - g) * m <= h + 1e-12 and 0 <= min(g, p, m) <= max(g, p, m) <= 1
    assert benefit == pytest.approx(g * np.interp(p, curve.people, curve.cases) + (1 - g) * m)
    g, p = np.meshgrid(np.linspace(0, 1, 401), np.union1d(np.linspace(0, 1, 401), curve.people))
    left = h - g * (k + p)
    searched = (g * np.interp(p, curve.people, curve.cases) + np.minimum(left, 1 - g))[left >= 0].max()
    assert searched - 1e-12 <= benefit <= searched + len(risks) / 400


def test_a_budget_job_assesses_everyone_as_in_table_10_5_unless_that_is_dear():
    risk = 0.02 * np.exp(0.4 * stats.norm.ppf((np.arange(2000) + 0.5) / 2000))
    cheap, dear = (
        plan(cohort(r=risk), given_risks("r"), budget={"share": 0.5, "assessment_cost": k}) for k in (0.02, 0.2)
    )
    names = ("assessed", "treated_of_assessed", "treated_of_others", "benefit", "lowest_risk")
    best = [1, 0.48, 0, risk[-960:].sum() / risk.sum(), risk[-960]]
    assert [value(cheap, f"budget_{name}") for name in names] == pytest.approx(best)
    assert (value(dear, "budget_assessed"), value(dear, "budget_benefit")) == (0, 0.5)


def test_a_trial_of_the_stated_size_has_the_stated_cases_and_power():
    data = population().drop(columns="weight")
    results = plan(data, trial={"hazard_ratio": 0.7, "thresholds": 0.04, "size": 1000}, horizons=[5, 20])
    chosen, about = data[risk_of(data.alcohol, data.bmi, 5) >= 0.04], {"threshold": 0.04, "horizon": "20"}
    arms = [risk_of(chosen.alcohol, chosen.bmi, 20, ratio).mean() for ratio in (1, 0.7)]
    assert value(results, "trial_eligible", **about) == len(chosen) < len(data)
    assert value(results, "trial_expected_cases", **about) == pytest.approx(500 * sum(arms))
    assert value(results, "trial_cases_needed", **about) == 247

    random, size = np.random.default_rng(3), int(value(results, "trial_sample_size", **about))
    treated, rejected = np.arange(size) % 2, []
    hazard = 0.004 * np.exp(0.2 * chosen.alcohol + 0.02 * chosen.bmi).to_numpy()
    for _ in range(1000):
        onset = random.exponential(1 / (random.choice(hazard, size) * 0.7**treated))
        end = np.minimum(random.exponential(100, size), 20)
        order = np.argsort(-np.minimum(onset, end))
        case, share = (onset < end)[order], np.cumsum(treated[order]) / np.arange(1, size + 1)
        rejected.append(
            abs((treated[order] - share)[case].sum()) > 1.96 * np.sqrt((share * (1 - share))[case].sum())
        )
    assert np.mean(rejected) == pytest.approx(0.8, abs=3 * np.sqrt(0.16 / 1000))


def test_a_row_that_a_scenario_makes_invalid_is_rejected_once_with_its_new_value():
    model = flat(relative_risk="rr")
    results = plan(cohort(rr=[2, 0.5, None]), model, scenarios={"less": {"rr": {"add": -1}}, "one": {"rr": 1}})
    assert reasons(results) == {
        "2": "rr: under the scenario less, out of range: must be at least 0",
        "3": "rr: missing: fill it in",
    }
    assert one(results.rejected, person_id="2").value == "-0.5"
    assert results.scores.person_id.tolist() == ["1"] * 3


def test_a_small_group_is_hidden_with_another_in_each_scenario():
    data = population(60).assign(site=["rare"] * 3 + ["a"] * 27 + ["b"] * 30)
    results = plan(data, scenarios={"s": {"alcohol": 0}, "t": {"bmi": 20}}, group_by="site", min_cell_count=5)
    shown = rows(results.metrics, grouping="site").dropna(subset="estimate")
    assert set(shown.group) == {"b"} and set(shown.scenario) == {"s", "t"}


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


def test_any_engine_and_batches_give_the_same_plan(engine, set_limits):
    data = fixture_cohort().query("entry_age < 65")
    model = fit(
        data, {"type": "piecewise", "formula": "x", "breaks": [20, 60, 110], "risk_intervals": True}
    ).models["m"]
    other = {"stroke": {"model": flat(), "relative_risk": 1.2}}
    keys = {
        "scenarios": {"s": {"x": 0}},
        "treatments": {"t": {"relative_risk": 0.8, "outcomes": other}},
        "budget": {"share": 0.3, "assessment_cost": 0.05},
        "trial": {"hazard_ratio": 0.7, "thresholds": 0.05},
        "group_by": "sex",
    }
    first = plan(data, model, **keys)
    set_limits(batch_rows=100)
    second = plan(data[::-1], model, engine=engine, **keys)
    assert_same_numbers(first, second, ("metrics", "curves"))
    ordered = [
        pandas(it.scores).sort_values(["person_id", "scenario"], ignore_index=True) for it in (first, second)
    ]
    pd.testing.assert_frame_equal(*(it.drop(columns="run_id") for it in ordered))


def test_a_change_reads_words_as_the_model_does_and_leaves_its_codes():
    women = (
        riskspark.simulate_cohort(1)
        .iloc[[0] * 4]
        .assign(person_id=range(4), affected_relatives=["2", "2+", "99", "unknown"])
    )
    results = plan(women, "bcrat", scenarios={"s": {"affected_relatives": {"at_most": 1}}})
    saved = rows(results.scores, scenario="s").risk_reduction.tolist()
    assert saved[0] == saved[1] > saved[2] == saved[3] == 0 and any(
        "being no number: 1 of" in it for it in results.notes
    )
    flags = plan(cohort(alcohol=["1", "yes"], bmi=20), scenarios={"s": {"alcohol": {"times": 0}}})
    assert rows(flags.scores, scenario="s").risk_reduction.nunique() == 1
