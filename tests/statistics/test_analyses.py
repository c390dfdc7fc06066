"""Choosing analyses, sampling designs, and cohorts at the edge of what can be estimated."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import cohort, flat, given_risks, metric, oe, reasons, rows, tied_cohort, validate

from riskspark import RiskSparkError

PEOPLE = tied_cohort(120, 1).drop(columns="weight")
TWO_MODELS = given_risks("a", "b")


def has_note(results, words):
    return any(words in note for note in results.notes)


def test_the_default_analyses_are_a_first_look():
    measured = set(validate(PEOPLE, TWO_MODELS).metrics.metric)

    assert {"auc", "brier_difference", "net_benefit", "nri", "logistic_slope"} <= measured
    assert not {"pcf", "pooled_c_index"} & measured


def test_a_key_turns_on_the_analysis_that_it_is_for():
    assert "pcf" in set(validate(PEOPLE, TWO_MODELS, proportions=0.2).metrics.metric)


def test_a_job_gets_only_the_analyses_that_it_names():
    default = validate(PEOPLE, TWO_MODELS)
    chosen = validate(PEOPLE, TWO_MODELS, analyses="discrimination", quintiles=False)

    assert set(chosen.metrics.metric) == {"c_index", "competing_c_index", "auc"}
    assert set(chosen.curves.curve) == {"roc"}
    assert chosen.calibration.empty
    assert "Harrell's C" in repr(chosen)
    assert metric(chosen, "auc", "b").estimate == metric(default, "auc", "b").estimate


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"analyses": "discrimnation"}, "Did you mean 'discrimination'"),
        ({"analyses": "comparison"}, "comparison cannot be run: it needs two models"),
        ({"analyses": "accuracy", "horizons": "age:90"}, "needs a horizon in years"),
        ({"thresholds": 0.1, "horizons": "age:90"}, "thresholds need a horizon in years"),
        (
            {"analyses": "accuracy", "costs": {"false_negative": 9, "false_positive": 1}},
            "costs is for decisions",
        ),
        ({"analyses": "accuracy", "methods": "cumulative_hazard"}, "methods is for calibration"),
        ({"costs": {"false_negative": 1, "false_positive": 1, "true_positive": 5}}, "give costs, not benefits"),
        ({"thresholds": 3}, "0.02 for 2%"),
        ({"sampling": {"design": "case_cohort"}}, "a case_cohort design needs: weight"),
        ({"sampling": {"design": "case_cohort", "cluster": "psu"}}, "draws people, not clusters"),
        ({"sampling": {"design": "survey", "strata": "region"}}, "sampling needs: region"),
        ({"sampling": {"design": "survey", "cluster": "one"}, "constants": {"one": 1}}, "names one cluster"),
        ({"report": "s3://bucket/page.html"}, "give a path on the driver"),
    ],
)
def test_what_cannot_be_honoured_is_an_error(keys, message):
    with pytest.raises(RiskSparkError, match=message):
        validate(PEOPLE, **keys)


def test_each_horizon_in_years_is_measured_for_the_models_that_have_it():
    models = [*given_risks("a"), flat(0.1, relative_risk="rr"), flat(0.1, name="level")]

    results = validate(PEOPLE, models, horizons=[5, 3, "age:90"])
    alone = validate(PEOPLE, models[1], horizons=3)

    models_by_horizon = rows(results.metrics, metric="auc").groupby("horizon").model.apply(sorted).to_dict()
    assert models_by_horizon == {"3": ["flat", "level"], "5": ["a", "flat", "level"]}
    assert metric(results, "auc_difference", "level", horizon="3").reference == "flat"
    brier = metric(results, "brier", "flat", horizon="3")
    assert brier.estimate == pytest.approx(metric(alone, "brier").estimate)
    assert has_note(results, "none at age:90")


def test_a_horizon_that_nobody_reaches_is_null_with_the_reason():
    people = cohort(follow_up=[1, 2, 3], event=[1, 0, 0], r=[0.3, 0.2, 0.1])

    results = validate(people, given_risks("r"))

    for name in ("auc", "brier", "observed_risk"):
        assert np.isnan(metric(results, name).estimate)
        assert "choose an earlier one" in metric(results, name).note
    assert metric(results, "c_index").estimate == 1


def test_an_event_and_a_censoring_tied_at_the_last_time_give_finite_weights():
    people = cohort(follow_up=[2, 3, 5, 5], event=[1, 0, 1, 0], r=[0.9, 0.5, 0.1, 0.2])

    results = validate(people, given_risks("r"))

    # The first case has the weight 1/4, and the two who reach five years have 3/8 each.
    assert metric(results, "auc").estimate == pytest.approx(0.25 / 0.625)
    assert metric(results, "observed_risk").estimate == pytest.approx(0.625)


def test_identical_models_differ_by_nothing_and_get_no_test():
    metrics = validate(PEOPLE.assign(b=PEOPLE.a), TWO_MODELS, analyses="all", thresholds=0.3).metrics

    differences = metrics[metrics.metric.str.endswith("_difference") & metrics.reference.notna()]
    assert len(differences) > 30
    assert differences.estimate.abs().max() < 1e-12
    assert differences.p_value.isna().all()


def test_too_many_subgroups_get_less_unless_the_job_asks_for_more(set_limits):
    set_limits(subgroups=5, subgroups_with_curves=1)

    results = validate(PEOPLE, group_by=["psu", "site"])

    assert set(rows(results.metrics, metric="auc").grouping) == {"overall", "site"}
    assert set(results.curves.grouping) == {"overall", "decile"}
    assert len(oe(results, "psu")) == 6
    assert sum("only O/E" in note or "no curves" in note for note in results.notes) == 2
    with pytest.raises(RiskSparkError, match="psu has 6 values"):
        validate(PEOPLE, group_by="psu", analyses="discrimination")


def test_too_many_events_leave_only_calibration_unless_the_job_asks_for_more(set_limits):
    set_limits(events_on_driver=10)

    results = validate(PEOPLE)

    assert results.curves.empty
    assert "Only the analysis calibration was run" in results.notes[-1]
    with pytest.raises(RiskSparkError, match="more than 10: leave them out"):
        validate(PEOPLE, analyses="discrimination")


def test_bad_weights_and_blank_clusters_are_rejected():
    people = cohort(
        follow_up=1.0, event=0, weight=[2, 0, -1, None, 0.5, 3], psu=["a", "a", "a", "a", "b", None]
    )

    in_survey = reasons(validate(people, sampling={"design": "survey", "cluster": "psu"}))
    in_case_cohort = reasons(validate(people, sampling={"design": "case_cohort"}))

    assert set(in_survey) == {"2", "3", "4", "6"}
    assert in_survey["2"].startswith("weight: not above")
    assert in_survey["3"].startswith("weight: not above")
    assert in_survey["4"].startswith("weight: missing:")
    assert in_survey["6"].startswith("psu: missing: name")
    assert "1 over the chance" in in_case_cohort["5"]


def test_a_group_that_is_one_cluster_has_no_interval():
    survey = {"design": "survey", "cluster": "psu"}

    results = validate(PEOPLE, flat(0.1, relative_risk="rr"), sampling=survey, group_by="psu")

    assert oe(results, "psu").oe.notna().all()
    assert oe(results, "psu").oe_lower.isna().all()
    assert rows(results.metrics, grouping="psu").lower.isna().all()
    assert rows(results.metrics, grouping="psu").p_value.isna().all()
    assert oe(results).oe_lower.notna().all()


EXTREME_PERSON = st.fixed_dictionaries(
    {
        "follow_up": st.sampled_from([0.25, 2.0, 5.0, 5.0, 7.0]),
        "event": st.sampled_from([0, 0, 1, 2]),
        "r": st.sampled_from([0.0, 1e-300, 0.03, 0.5, 1.0]),
        "rr": st.sampled_from([0.0, 1.0, 3.0]),
        "weight": st.sampled_from([1.0, 4.0]),
        "site": st.sampled_from(["x", "y", None]),
    }
)
DESIGN_KEYS = [
    {"columns": {"weight": None}},
    {"sampling": None},
    {"sampling": {"design": "case_cohort"}},
    {"sampling": {"design": "survey", "strata": "site"}},
]
SHARES = ["auc", "c_index", "brier", "ppv", "pcf", "pnf", "ipcf", "observed_risk"]


@settings(max_examples=20, phases=["generate"])
@given(st.lists(EXTREME_PERSON, min_size=1, max_size=8), st.sampled_from(DESIGN_KEYS))
def test_any_tiny_cohort_gives_numbers_or_nulls_with_a_reason(drawn, design_keys):
    models = [flat(0.1, end=56, relative_risk="rr"), *given_risks("r")]

    results = validate(cohort(**pd.DataFrame(drawn)), models, analyses="all", group_by="site", **design_keys)

    metrics = results.metrics
    assert metrics[metrics.estimate.isna() & metrics.df.isna()].note.notna().all()
    assert not (metrics.lower > metrics.estimate + 1e-9).any()
    assert not (metrics.upper < metrics.estimate - 1e-9).any()
    assert metrics[metrics.metric.isin(SHARES)].estimate.dropna().between(-1e-12, 1 + 1e-12).all()
    assert "Model flat" in repr(results)


def fifty_who_leave_before_the_horizon(event):
    return cohort(follow_up=np.linspace(1, 3, 50), event=event, r=np.linspace(0.3, 0.1, 50))


@pytest.mark.parametrize("last_event", [1, 2])
def test_the_last_persons_event_does_not_stand_for_everyone_who_was_censored(last_event):
    people = fifty_who_leave_before_the_horizon(event=[1] + [0] * 48 + [last_event])

    results = validate(people, given_risks("r"))

    assert np.isnan(metric(results, "observed_risk").estimate)
    assert np.isnan(metric(results, "auc").estimate)
    assert oe(results, method="aalen_johansen").oe.isna().all()


def test_the_risk_is_known_if_everyone_has_an_event_before_the_horizon():
    people = fifty_who_leave_before_the_horizon(event=[1] * 10 + [2] * 40)

    results = validate(people, given_risks("r"))

    assert metric(results, "observed_risk").estimate == pytest.approx(0.2)
    assert metric(results, "auc").estimate == pytest.approx(1)


def test_a_lone_survivor_gives_no_interval():
    people = PEOPLE.assign(
        event=PEOPLE.event.where(PEOPLE.follow_up < 4, 0), follow_up=PEOPLE.follow_up.clip(upper=4)
    )
    people.loc[people.follow_up.idxmax(), "follow_up"] = 6

    results = validate(people, TWO_MODELS)

    difference = metric(results, "auc_difference")
    assert difference.note.startswith("unreliable")
    assert np.isnan(difference.lower)
    assert np.isnan(difference.p_value)
    assert "(unreliable)" in repr(results)


def test_no_case_at_all_gets_the_exact_upper_limit():
    people = cohort(follow_up=[6.0] * 100 + [1.0] * 50, event=0, r=0.2)

    (row,) = oe(validate(people, given_risks("r")), method="aalen_johansen").itertuples()

    chance_of_no_case_in_100 = (1 - 0.2 * row.oe_upper) ** 100
    assert row.oe_lower == pytest.approx(0)
    assert chance_of_no_case_in_100 == pytest.approx(0.025)
