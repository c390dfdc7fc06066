"""The test of proportional hazards against cox.zph; fixtures/make_proportionality.R made the answers."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import FIXTURES, cohort, curve, fit, fixture_cohort, in_periods, metric, rows

R = pd.read_csv(FIXTURES / "proportionality.csv")
TEST = "proportional_hazards_test"
SLOPE = "proportional_hazards_slope"
DRIFT = "proportional_hazards_drift"
ON_FOLLOW_UP = {"type": "cox", "time_scale": "follow_up"}
RUNS = {
    "efron": {"type": "cox", "formula": "x + sex + site + x:sex"},
    "breslow": {"type": "cox", "formula": "x + sex + site + x:sex", "ties": "breslow"},
    "strata": ON_FOLLOW_UP | {"formula": "x + entry_age + offset(0.02 * bmi)", "strata": ["sex", "site"]},
    "start_stop": ON_FOLLOW_UP | {"formula": "z + bmi"},
    "weighted": ON_FOLLOW_UP | {"formula": "x + bmi"},
    "survey": ON_FOLLOW_UP | {"formula": "x + bmi"},
}


@pytest.mark.parametrize("budget", [None, 0], ids=["driver", "passes"])
@pytest.mark.parametrize("run", RUNS)
def test_the_tests_by_term_and_of_all(run, budget):
    data = fixture_cohort("weight", "psu") if run in ("weighted", "survey") else fixture_cohort()
    keys = {"sampling": {"design": "survey", "strata": "sex", "cluster": "psu"}} if run == "survey" else {}
    if run == "start_stop":
        data = in_periods(data)
        keys = {"start_stop": True}

    results = fit(data, RUNS[run], driver_budget_mb=budget, **keys)

    np.testing.assert_allclose(rows(results.metrics, metric=TEST).estimate, rows(R, run=run).value, rtol=1e-6)
    if run == "weighted":
        slopes = rows(results.metrics, metric=SLOPE).estimate
        np.testing.assert_allclose(slopes, rows(R, run="slopes").value, rtol=1e-6)


def test_the_binned_residuals():
    results = fit(fixture_cohort(), ON_FOLLOW_UP | {"formula": "x + bmi"})

    for cause in ("disease", "competing"):
        curves = [curve(results, "scaled_schoenfeld", "term", cause=cause, group=name) for name in ("x", "bmi")]
        np.testing.assert_allclose(pd.concat(curves).y, rows(R, run="bins", cause=cause).value, rtol=1e-6)


def with_trend(people, slope, seed):
    """The hazard is 0.05 exp(x (0.5 + slope t)) for ten years, in a cohort of which half have x = 1."""
    random = np.random.default_rng(seed)
    x = np.arange(people) % 2
    at_constant_hazard = random.exponential(size=people) / (0.05 * np.exp(0.5 * x))
    with np.errstate(all="ignore"):
        time = np.where(x * slope, np.log1p(slope * at_constant_hazard) / slope, at_constant_hazard)
    return cohort(x=x, follow_up=np.fmin(time, 10), event=(time < 10).astype(int))


def test_a_slope_and_its_drift_are_the_truth():
    data = with_trend(100_000, -0.08, 1)

    results = fit(data, ON_FOLLOW_UP | {"formula": "x"})

    slope = metric(results, SLOPE)
    assert slope.lower < -0.08 < slope.upper
    change = abs(slope.estimate) * 2 * data.follow_up[data.event == 1].std()
    assert np.log(metric(results, DRIFT, term="x").estimate) == pytest.approx(change, rel=0.03)
    assert "changes with time" in repr(results)


def test_a_trivial_trend_in_a_large_cohort_is_called_nearly_constant():
    results = fit(with_trend(100_000, 0.015, 2), ON_FOLLOW_UP | {"formula": "x"})

    assert metric(results, TEST, term="x").p_value < 0.001
    assert "nearly constant" in repr(results)
    assert "changes with time" not in repr(results)


@pytest.mark.parametrize(("years", "formula"), [(10, "x"), (1, "x + x:time_since_entry")])
def test_a_trend_that_the_data_cannot_show_is_not_tested(years, formula):
    data = with_trend(400, 0.1, 3)
    data["follow_up"] = np.ceil(data.follow_up / years) * years

    test = metric(fit(data, ON_FOLLOW_UP | {"formula": formula}), TEST, term="x")

    assert np.isnan(test.estimate)
    assert test.note.startswith("not estimated")


def test_a_coefficient_of_exactly_zero_has_its_test():
    # Both risk sets are balanced. The first case has x = 1, and the second has x = 0.
    data = cohort(x=[1, 0, 0, 1, 1, 0], follow_up=[1, 1, 2, 2, 3, 3], event=[1, 0, 1, 0, 0, 0])

    results = fit(data, ON_FOLLOW_UP | {"formula": "x"}, driver_budget_mb=0)

    # The residuals are 1/2 and -1/2, each with the variance 1/4. So U = -1/2, and its variance is 1/8.
    assert metric(results, TEST, term="x").estimate == pytest.approx(2)


def test_imputed_sets_are_pooled():
    data = with_trend(1500, -0.15, 4)
    data["z"] = np.random.default_rng(4).normal(size=len(data))
    model = ON_FOLLOW_UP | {"formula": "x + z"}

    complete = fit(data, model)
    imputed = fit(data.assign(z=data.z.mask(data.person_id % 5 == 0)), model, imputation={"sets": 5})

    assert metric(imputed, TEST, term="x").estimate == pytest.approx(
        metric(complete, TEST, term="x").estimate, rel=0.02
    )
    slope = metric(imputed, SLOPE, term="z")
    assert slope.se > 1.02 * metric(complete, SLOPE, term="z").se
    assert metric(imputed, TEST, term="z").estimate == pytest.approx((slope.estimate / slope.se) ** 2)
    assert len(curve(imputed, "scaled_schoenfeld", "term", group="z")) == 10


def test_the_page_shows_the_residuals_unless_small_counts_are_hidden(tmp_path):
    model = ON_FOLLOW_UP | {"formula": "x + site"}

    assert "Schoenfeld" in Path(fit(fixture_cohort(), model, output=tmp_path).report).read_text()
    hiding = fit(fixture_cohort(), model, min_cell_count=5)
    assert rows(hiding.curves, curve="scaled_schoenfeld").empty
    assert metric(hiding, TEST, cause="disease", term="site").df == fixture_cohort().site.nunique() - 1


@pytest.mark.parametrize("runs", [60, pytest.param(1000, marks=pytest.mark.slow)])
def test_a_case_cohort_sample_keeps_the_level(runs):
    z_scores = []
    for seed in range(runs):
        data = with_trend(1500, 0.0, seed)
        others = np.random.default_rng(seed).permutation(np.flatnonzero(data.event == 0))
        sample = data.assign(weight=np.where(data.event, 1, len(others) / 100)).drop(others[100:])
        results = fit(sample, ON_FOLLOW_UP | {"formula": "x"}, sampling={"design": "case_cohort"})
        slope = metric(results, SLOPE)
        z_scores.append(slope.estimate / slope.se)

    assert np.std(z_scores) == pytest.approx(1, abs=3 / np.sqrt(2 * runs))
