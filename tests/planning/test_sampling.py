"""The sampling variance of a plan, against R's survey package. See fixtures/make_plan_sampling.R."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from planning.examples import (
    EVERY_QUESTION,
    LIFESTYLE_TO_85,
    has_note,
    model_with_covariance,
    plan,
    younger_people,
)
from support import FIXTURES, metric, pandas, reasons, rows

from riskspark import RiskSparkError

SAMPLE = pd.read_csv(FIXTURES / "plan_sample.csv")
FROM_R = pd.read_csv(FIXTURES / "plan_sampling.csv", dtype={"horizon": str, "group": str})
NAMING_COLUMNS = ["horizon", "grouping", "group", "metric", "scenario", "method", "term", "threshold"]

SURVEYS = {
    "independent": {"design": "survey"},
    "strata": {"design": "survey", "strata": "stratum"},
    "clusters": {"design": "survey", "cluster": "psu"},
    "both": {"design": "survey", "strata": "stratum", "cluster": "psu"},
}


def plan_sample(sampling, data=SAMPLE, **keys):
    return plan(data, LIFESTYLE_TO_85, horizons=[5, 20], sampling=sampling, **EVERY_QUESTION, **keys)


def by_name(table):
    names = table[NAMING_COLUMNS].astype(object).where(table[NAMING_COLUMNS].notna(), "")
    return table.set_index(pd.MultiIndex.from_frame(names.astype(str)))


def assert_as_in_r(results, design):
    expected = by_name(rows(FROM_R, design=design))
    reported = by_name(pandas(results.metrics)).loc[expected.index]
    np.testing.assert_allclose(reported.estimate, expected.estimate, rtol=1e-10)
    np.testing.assert_allclose(reported.se, expected.se, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("design", SURVEYS)
def test_a_survey_has_the_standard_errors_of_svymean_svytotal_and_svyratio(design, engine, set_limits):
    set_limits(batch_rows=40)

    results = plan_sample(SURVEYS[design], engine=engine)

    assert_as_in_r(results, design)


@pytest.mark.parametrize("design", ["case_cohort", "nested_case_control"])
def test_a_sample_of_a_cohort_has_the_standard_errors_of_twophase(design, engine):
    data = SAMPLE.assign(weight=SAMPLE.two_phase_weight)

    results = plan_sample({"design": design, "strata": "stratum"}, data, engine=engine)

    assert_as_in_r(results, "two_phase")


def test_sampling_changes_no_estimate_and_takes_one_more_pass():
    without = plan_sample(None)

    results = plan_sample(SURVEYS["both"])

    pd.testing.assert_series_equal(results.metrics.estimate, without.metrics.estimate, check_exact=True)
    pd.testing.assert_series_equal(results.curves.y, without.curves.y, check_exact=True)
    assert results.runs.passes[0] == without.runs.passes[0] + 1


def test_the_sampling_variance_is_added_to_the_models():
    data = younger_people("weight", "psu")
    model = model_with_covariance()
    scenarios = {"s": {"x": {"at_most": 0}}}
    sampling = {"design": "survey", "cluster": "psu"}
    from_model = plan(data, model, scenarios=scenarios).metrics.se.fillna(0)
    exact_model = replace(model, uncertainty=None)
    from_sampling = plan(data, exact_model, scenarios=scenarios, sampling=sampling).metrics.se

    results = plan(data, model, scenarios=scenarios, sampling=sampling)

    np.testing.assert_allclose(results.metrics.se, np.hypot(from_model, from_sampling), rtol=1e-10)
    assert has_note(results, "add the sampling variance to that from the model's covariance")
    assert not has_note(results, "covariance alone")


def test_a_result_without_its_whole_sampling_variance_says_so():
    results = plan_sample(SURVEYS["strata"])

    without_se = results.metrics.dropna(subset="estimate").query("se.isna()").metric
    of_the_trial = {"trial_cases_needed", "trial_sample_size", "trial_people_to_assess", "trial_power"}
    assert {name for name in without_se if not name.startswith("budget_")} == of_the_trial
    assert has_note(results, "The budget's results and curves use the weights, but have no sampling variance")
    assert has_note(results, "sample size, people to assess and power use the weights, but have no sampling")
    assert has_note(results, "leave out the sampling variance of the cuts between the deciles")
    assert "cuts" in metric(results, "mean_risk", grouping="decile", group="10", horizon="5").note


def test_the_mean_of_a_group_that_is_one_cluster_says_that_it_shows_no_variance():
    results = plan(SAMPLE, scenarios={"s": {"alcohol": 0}}, group_by="psu", sampling=SURVEYS["clusters"])

    mean_risks = rows(results.metrics, metric="mean_risk", grouping="psu")
    assert mean_risks.lower.isna().all()
    assert mean_risks.note.str.startswith("no sampling variance").all()


def test_the_limits_keep_to_each_measures_range():
    data = SAMPLE.assign(site=["rare"] + ["common"] * (len(SAMPLE) - 1))

    results = plan_sample(SURVEYS["strata"], data)

    people = metric(results, "people", grouping="site", group="rare", scenario="lean", horizon="5")
    assert people.estimate - 1.96 * people.se < 0
    assert people.lower == 0
    shares = rows(results.metrics, metric="share_treated")
    assert shares.lower.min() >= 0
    assert shares.upper.max() <= 1


def test_the_page_and_the_summary_show_the_intervals(tmp_path):
    page = tmp_path / "plan.html"

    results = plan_sample(SURVEYS["both"], report=page)

    reduction = metric(results, "mean_risk_reduction", horizon="5")
    interval = f"({100 * reduction.lower:.2f} to {100 * reduction.upper:.2f})"
    assert interval in str(results)
    assert interval in page.read_text()
    assert "The people are a survey sample" in page.read_text()


def test_a_stratum_with_one_draw_is_noted_and_a_row_without_a_cluster_is_rejected():
    data = SAMPLE.astype({"psu": float})
    data.loc[0, "stratum"] = "alone"
    data.loc[1, "psu"] = np.nan

    results = plan_sample(SURVEYS["both"], data)

    assert has_note(results, "Sampling strata with a single draw: 1.")
    assert list(reasons(results).values()) == ["psu: missing: name the cluster"]


def test_more_sums_by_cluster_than_the_driver_may_hold_are_refused(set_limits):
    set_limits(risk_set_cells=1000)

    with pytest.raises(RiskSparkError, match="15 strata or clusters, too many for the variances"):
        plan_sample(SURVEYS["both"])
