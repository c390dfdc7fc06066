"""A person who has no risk at one horizon keeps her others."""

import json

import numpy as np
import pandas as pd
import pytest
from support import cohort, fit, flat, pandas, reasons, rows, score, validate

from riskspark import RiskSparkError

UP_TO_70 = flat(0.05, 0.0, end=70)


def risks(results):
    return pandas(results.scores).pivot(index="person_id", columns="horizon", values="absolute_risk")


def test_a_horizon_beyond_the_ages_of_a_model_is_blank_and_the_others_are_kept(engine):
    results = score(cohort(entry_age=[50, 63, 68]), UP_TO_70, horizons=[10, 5], engine=engine)

    table = risks(results)
    assert table["5"].tolist() == pytest.approx([1 - np.exp(-0.25)] * 2)
    assert table["10"].tolist() == pytest.approx([1 - np.exp(-0.5), np.nan], nan_ok=True)
    assert list(reasons(results)) == ["3"]
    assert (
        "flat has no risk at the horizon 10 where that is beyond its ages or follow-up: 1 of the scored rows."
        in results.notes
    )


def test_an_age_that_a_person_has_passed_is_blank_and_her_other_horizons_are_kept():
    results = score(cohort(entry_age=[50, 62]), UP_TO_70, horizons=["age:60", 5])

    table = risks(results)
    assert table["age:60"].tolist() == pytest.approx([1 - np.exp(-0.5), np.nan], nan_ok=True)
    assert table["5"].notna().all()


def test_a_person_with_no_horizon_left_is_rejected():
    results = score(cohort(entry_age=[50, 68]), UP_TO_70, horizons=["age:60", 5])

    assert reasons(results) == {
        "2": "entry_age: the horizon 5 ends beyond the ages of flat (0 to 70): choose a nearer one"
    }


def test_the_mean_score_is_of_those_who_have_one():
    results = score(cohort(entry_age=[50, 63]), UP_TO_70, horizons=[5, 10])

    means = {row["horizon"]: row["estimate"] for row in json.loads(results.runs.mean_scores.item())}
    assert means == pytest.approx({"5": 1 - np.exp(-0.25), "10": 1 - np.exp(-0.5)})


@pytest.fixture(scope="module")
def followed():
    random = np.random.default_rng(3)
    x = random.normal(size=400)
    times = np.stack([random.uniform(2, 14, 400), random.exponential(20 * np.exp(-0.6 * x))])
    return cohort(
        entry_age=random.integers(50, 65, 400), follow_up=times.min(axis=0), event=times.argmin(axis=0), x=x
    )


def test_a_later_horizon_is_validated_among_those_who_have_a_risk_there(followed):
    model = UP_TO_70 | {"coefficients": {"x": 0.6}}
    keys = {"horizons": [5, 10], "analyses": ["discrimination", "accuracy"]}

    everyone = validate(followed, model, **keys)
    young_enough = validate(followed[followed.entry_age <= 60], model, **keys)
    at_five_alone = validate(followed, model, **keys | {"horizons": 5})

    assert everyone.runs.rows_rejected.item() == 0
    columns = ["metric", "estimate", "se"]
    for horizon, expected in (("10", young_enough), ("5", at_five_alone)):
        pd.testing.assert_frame_equal(
            rows(everyone.metrics, horizon=horizon)[columns].reset_index(drop=True),
            rows(expected.metrics, horizon=horizon)[columns].reset_index(drop=True),
            rtol=1e-9,
        )


def test_a_validation_needs_everyone_at_its_first_horizon(followed):
    results = validate(followed, UP_TO_70, horizons=[10, 5], analyses="calibration")

    assert results.runs.rows_rejected.item() == (followed.entry_age > 60).sum()


CLUSTERS = {"design": "survey", "cluster": "psu"}


def test_a_later_horizon_with_one_cluster_left_is_lost_alone(followed):
    people = followed.assign(psu=np.where(followed.entry_age <= 60, 0, followed.entry_age))
    model = UP_TO_70 | {"coefficients": {"x": 0.6}}
    keys = {"analyses": "discrimination", "sampling": CLUSTERS}

    both = validate(people, model, horizons=[5, 10], **keys)
    at_five_alone = validate(people, model, horizons=5, **keys)

    pd.testing.assert_frame_equal(
        both.metrics.drop(columns="run_id"), at_five_alone.metrics.drop(columns="run_id")
    )
    assert (
        "Nothing was measured at 10 years: all who have a risk there are in one cluster, "
        "and a variance needs several." in both.notes
    )


def test_a_cohort_of_one_cluster_is_refused(followed):
    with pytest.raises(RiskSparkError, match="names one cluster"):
        validate(followed.assign(psu=1), UP_TO_70, horizons=[5, 10], sampling=CLUSTERS)


def test_a_logistic_recalibration_is_cross_validated_by_cluster(followed):
    people = followed.assign(psu=np.arange(len(followed)) % 12)
    model = {"type": "recalibrated", "model": UP_TO_70 | {"coefficients": {"x": 0.6}}, "method": "logistic"}

    with_folds = fit(people, model, sampling=CLUSTERS, folds=2, analyses="discrimination")
    without_folds = fit(people, model, sampling=CLUSTERS)

    assert with_folds.scores.absolute_risk.notna().all()
    assert with_folds.coefficients.se.tolist() == pytest.approx(without_folds.coefficients.se.tolist())


@pytest.mark.parametrize(
    "entry",
    [
        {"type": "fine_gray", "formula": "x"},
        {"type": "cox", "formula": "x"},
    ],
)
def test_a_horizon_beyond_the_follow_up_of_a_fit_is_blank(followed, entry):
    model = fit(followed, entry).models["m"]

    both = score(followed, model, horizons=[2, 40])
    too_far = score(followed, model, horizons=40)

    assert risks(both)["2"].tolist() == risks(score(followed, model, horizons=2))["2"].tolist()
    assert risks(both)["40"].isna().all()
    assert both.rejected.empty
    assert len(too_far.rejected) == len(followed)


def test_a_logistic_recalibration_keeps_the_horizons_that_its_base_model_reaches(followed):
    base = UP_TO_70 | {"coefficients": {"x": 0.6}}
    entry = {"type": "recalibrated", "method": "logistic", "model": base}
    model = fit(followed, entry, horizons=[5, 10]).models["m"]

    table = risks(score(cohort(entry_age=[50, 63, 68], x=0.0), model, horizons=[10, 5]))

    assert table.notna().to_dict("index") == {"1": {"10": True, "5": True}, "2": {"10": False, "5": True}}
