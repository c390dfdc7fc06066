"""Choosing analyses, sampling designs, and cohorts at the edge of what can be estimated."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import cohort, flat, given_risks, metric, oe, reasons, rows, tied_cohort, validate

from riskspark import RiskSparkError

PEOPLE = tied_cohort(120, 1).drop(columns="weight")
TWO = given_risks("a", "b")


def test_the_default_is_a_first_look_and_a_job_can_choose():
    default = validate(PEOPLE, TWO)
    assert {"auc", "brier_difference", "net_benefit", "nri", "logistic_slope"} <= set(default.metrics.metric)
    assert not {"pcf", "pooled_c_index"} & set(default.metrics.metric)
    assert "pcf" in set(validate(PEOPLE, TWO, proportions=0.2).metrics.metric)
    chosen = validate(PEOPLE, TWO, analyses="discrimination")
    assert set(chosen.metrics.metric) == {"c_index", "auc"}
    assert chosen.calibration.empty and set(chosen.curves.curve) == {"roc"}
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
    areas = rows(results.metrics, metric="auc")
    assert sorted(zip(areas.horizon, areas.model, strict=True)) == [
        *(("3", model) for model in ("flat", "level")),
        *(("5", model) for model in ("a", "flat", "level")),
    ]
    assert metric(results, "auc_difference", "level", horizon="3").reference == "flat"
    alone = validate(PEOPLE, models[1], horizons=3)
    assert metric(results, "brier", "flat", horizon="3").estimate == pytest.approx(
        metric(alone, "brier").estimate
    )
    assert any("none at age:90" in note for note in results.notes)


def test_a_horizon_that_nobody_reaches_is_null_with_the_reason():
    results = validate(cohort(follow_up=[1, 2, 3], event=[1, 0, 0], r=[0.3, 0.2, 0.1]), given_risks("r"))
    for name in ("auc", "brier", "observed_risk"):
        assert (
            np.isnan(metric(results, name).estimate) and "choose an earlier one" in metric(results, name).note
        )
    assert metric(results, "c_index").estimate == 1


def test_an_event_and_a_censoring_tied_at_the_last_time_give_finite_weights():
    people = cohort(follow_up=[2, 3, 5, 5], event=[1, 0, 1, 0], r=[0.9, 0.5, 0.1, 0.2])
    results = validate(people, given_risks("r"))
    assert metric(results, "auc").estimate == pytest.approx(0.25 / 0.625)
    assert metric(results, "observed_risk").estimate == pytest.approx(0.625)


def test_a_few_followed_beyond_the_horizon_who_stand_for_many_are_noted():
    results = validate(cohort(follow_up=[2, 5, 5, 5, 6], event=[1, 0, 0, 0, 0]))
    assert any("censored exactly at 5 years" in note for note in results.notes)


def test_identical_models_differ_by_nothing_and_get_no_test():
    results = validate(PEOPLE.assign(b=PEOPLE.a), TWO, analyses="all", thresholds=0.3)
    gaps = results.metrics[
        results.metrics.metric.str.endswith("_difference") & results.metrics.reference.notna()
    ]
    assert len(gaps) > 30 and gaps.estimate.abs().max() < 1e-12
    assert gaps.p_value.isna().all()


def test_budgets_leave_out_what_was_not_asked_for_and_refuse_what_was(set_limits):
    set_limits(subgroups=5, subgroups_with_curves=1)
    results = validate(PEOPLE, group_by=["psu", "site"])
    assert set(rows(results.metrics, metric="auc").grouping) == {"overall", "site"}
    assert set(results.curves.grouping) == {"overall", "decile"} and len(oe(results, "psu")) == 6
    assert sum("only O/E" in note or "no curves" in note for note in results.notes) == 2
    with pytest.raises(RiskSparkError, match="psu has 6 values"):
        validate(PEOPLE, group_by="psu", analyses="discrimination")
    set_limits(events_on_driver=10)
    results = validate(PEOPLE)
    assert results.curves.empty and "Only the analysis calibration was run" in results.notes[-1]
    with pytest.raises(RiskSparkError, match="more than 10: leave them out"):
        validate(PEOPLE, analyses="discrimination")


def test_bad_weights_and_blank_clusters_are_rejected():
    people = cohort(
        follow_up=1.0, event=0, weight=[2, 0, -1, None, 0.5, 3], psu=["a", "a", "a", "a", "b", None]
    )
    in_survey = reasons(validate(people, sampling={"design": "survey", "cluster": "psu"}))
    assert {key: text[:16] for key, text in in_survey.items()} == {
        "2": "weight: not abov",
        "3": "weight: not abov",
        "4": "weight: missing:",
        "6": "psu: missing: na",
    }
    assert "1 over the chance" in reasons(validate(people, sampling={"design": "case_cohort"}))["5"]


def test_a_group_that_is_one_cluster_has_no_interval():
    results = validate(
        PEOPLE, flat(0.1, relative_risk="rr"), sampling={"design": "survey", "cluster": "psu"}, group_by="psu"
    )
    assert oe(results, "psu").oe.notna().all() and oe(results, "psu").oe_lower.isna().all()
    own = rows(results.metrics, grouping="psu")
    assert own.lower.isna().all() and own.p_value.isna().all()
    assert oe(results).oe_lower.notna().all()


PERSON = st.tuples(
    st.sampled_from([0.25, 2.0, 5.0, 5.0, 7.0]),
    st.sampled_from([0, 0, 1, 2]),
    st.sampled_from([0.0, 1e-300, 0.03, 0.5, 1.0]),
    st.sampled_from([0.0, 1.0, 3.0]),
    st.sampled_from([1.0, 4.0]),
    st.sampled_from(["x", "y", None]),
)


@settings(max_examples=20, phases=["generate"])
@given(
    st.lists(PERSON, min_size=1, max_size=8),
    st.sampled_from(["no weights", None, {"design": "case_cohort"}, {"design": "survey", "strata": "site"}]),
)
def test_any_tiny_cohort_gives_numbers_or_honest_nulls(drawn, sampling):
    people = cohort(**pd.DataFrame(drawn, columns=["follow_up", "event", "r", "rr", "weight", "site"]))
    design = {"columns": {"weight": None}} if sampling == "no weights" else {"sampling": sampling}
    models = [flat(0.1, end=56, relative_risk="rr"), *given_risks("r")]
    results = validate(people, models, analyses="all", group_by="site", **design)
    table = results.metrics
    assert table[table.estimate.isna() & table.df.isna()].note.notna().all()
    assert not ((table.lower > table.estimate + 1e-9) | (table.upper < table.estimate - 1e-9)).any()
    shares = table[table.metric.isin(["auc", "c_index", "brier", "ppv", "pcf", "pnf", "ipcf", "observed_risk"])]
    assert shares.estimate.dropna().between(-1e-12, 1 + 1e-12).all()
    assert "Model flat" in repr(results)


@pytest.mark.parametrize("last_event", [1, 2])
def test_the_last_persons_event_does_not_stand_for_everyone_who_was_censored(last_event):
    people = cohort(
        follow_up=np.linspace(1, 3, 50), event=[1] + [0] * 48 + [last_event], r=np.linspace(0.3, 0.1, 50)
    )
    results = validate(people, given_risks("r"))
    assert np.isnan([metric(results, "observed_risk").estimate, metric(results, "auc").estimate]).all()
    assert oe(results, method="aalen_johansen").oe.isna().all()
    all_known = validate(people.assign(event=[1] * 10 + [2] * 40), given_risks("r"))
    assert (metric(all_known, "observed_risk").estimate, metric(all_known, "auc").estimate) == pytest.approx(
        (0.2, 1)
    )


def test_a_lone_survivor_gives_no_interval():
    people = PEOPLE.assign(
        event=PEOPLE.event.where(PEOPLE.follow_up < 4, 0), follow_up=PEOPLE.follow_up.clip(upper=4)
    )
    people.loc[people.follow_up.idxmax(), "follow_up"] = 6
    results = validate(people, TWO)
    row = metric(results, "auc_difference")
    assert row.note.startswith("unreliable") and np.isnan([row.lower, row.p_value]).all()
    assert "(unreliable)" in repr(results)


def test_no_case_at_all_gets_the_exact_upper_limit():
    results = validate(cohort(follow_up=[6.0] * 100 + [1.0] * 50, event=0, r=0.2), given_risks("r"))
    (row,) = oe(results, method="aalen_johansen").itertuples()
    assert (row.oe_lower, (1 - 0.2 * row.oe_upper) ** 100) == pytest.approx((0, 0.025))
