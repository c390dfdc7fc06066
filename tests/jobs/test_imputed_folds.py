"""Imputation together with folds, horizons and start-stop rows: nothing leaks, and the truth is recovered."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy.special import expit
from support import assert_same_numbers, cohort, estimates, fit, flat, metric, oe, rows, score

from riskspark.inputs.values import key_numbers
from riskspark.kernels.random import drawn_fold

COX = {"type": "cox", "formula": "z + x + C(kind)", "time_scale": "follow_up", "competing_formula": "1"}
PIECEWISE = {**COX, "type": "piecewise", "breaks": [0, 3, 12]}
ON_AGE = {"type": "cox", "formula": "z + x + C(kind)"}
FINE_GRAY = {"type": "fine_gray", "formula": "z + x + C(kind)"}
FEW_SETS = {"sets": 3, "sweeps": 2}
UNKNOWN = {"censored": 0, "disease": 1, "competing": 2, "unknown": 9}
REGISTRY = pd.DataFrame({"start_age": [0], "end_age": [110], "hazard": [0.01], "competing_hazard": [0.01]})
CASE_CONTROL = {"type": "case_control", "formula": "z + x", "rates": REGISTRY}


def complete_cohort(people, seed, effect=0.7):
    """x goes with z, and has the log hazard ratio `effect`. Some people are followed for all of ten years."""
    random = np.random.default_rng(seed)
    z = random.normal(size=people)
    x = 0.5 * z + random.normal(size=people)
    censoring = np.minimum(random.uniform(2, 20, people), 10)
    onset = random.exponential(20 * np.exp(-effect * (x + 0.5 * z)))
    times = np.stack([censoring, onset, random.exponential(40, people)])
    return cohort(
        entry_age=random.integers(50, 56, people),
        follow_up=np.ceil(100 * times.min(axis=0)) / 100,
        event=times.argmin(axis=0),
        z=z,
        x=x,
        kind=random.choice(list("abc"), people),
    )


def with_blanks(data, share, columns=("x", "kind")):
    random = np.random.default_rng(99)
    return data.assign(**{name: data[name].mask(random.random(len(data)) < share) for name in columns})


def split_rows(data, cuts=(1.0, 2.5, 6.0)):
    """The same cohort in start-stop rows, each with its person's values."""
    parts = []
    for start, stop in zip([0.0, *cuts], [*cuts, np.inf], strict=True):
        followed = data[data.follow_up > start]
        event = followed.event.where(followed.follow_up <= stop, 0)
        parts.append(followed.assign(start=start, stop=np.minimum(followed.follow_up, stop), event=event))
    return pd.concat(parts, ignore_index=True).drop(columns="follow_up")


def risks(results, horizon="5", column="absolute_risk"):
    scores = rows(results.scores, model="m", horizon=horizon)
    return scores.set_index(scores.person_id.astype(int))[column].sort_index()


def fold_of(data, folds):
    return drawn_fold(1, key_numbers(pa.array(data.person_id)), folds)


def with_other_outcomes(data, changed):
    """The `changed` people swap their outcomes among themselves, and the controls among them become cases."""
    swapped = data.copy()
    swapped.loc[changed, "follow_up"] = data.follow_up[changed].to_numpy()[::-1]
    swapped.loc[changed, "event"] = np.where(data.event[changed] == 0, 1, 0)
    return swapped


# Nothing leaks.


@pytest.mark.parametrize("model", [COX, PIECEWISE, FINE_GRAY], ids=lambda model: model["type"])
def test_the_outcomes_of_a_fold_do_not_change_its_scores(model):
    """The sample is smaller than the cohort, so the fold's outcomes must not even choose the training rows."""
    data = with_blanks(complete_cohort(1800, 1), 0.4)
    held_out = fold_of(data, 3) == 0
    keys = {"folds": 3, "imputation": {**FEW_SETS, "sample": 1000}, "analyses": "calibration"}

    before = risks(fit(data, model, **keys))
    after = risks(fit(with_other_outcomes(data, held_out), model, **keys))

    np.testing.assert_allclose(after[held_out], before[held_out], rtol=1e-7)
    assert (after[~held_out] != before[~held_out]).all()


def test_the_outcomes_of_a_fold_do_not_change_its_scores_when_causes_are_unknown():
    data = complete_cohort(1200, 2)
    data.loc[(data.event > 0) & (data.person_id % 3 == 0), "event"] = 9
    held_out = fold_of(data, 3) == 1
    keys = {"folds": 3, "events": UNKNOWN, "unknown_cause": {"sets": 3}, "analyses": "calibration"}

    results = fit(data, COX, **keys)
    before = risks(results)
    after = risks(fit(with_other_outcomes(data, held_out), COX, **keys))

    np.testing.assert_allclose(after[held_out], before[held_out], rtol=1e-7)
    assert (after[~held_out] != before[~held_out]).all()
    assert sum("unknown cause" in note for note in results.notes) == 1


def test_a_person_s_later_rows_and_auxiliary_columns_do_not_change_her_score():
    data = split_rows(with_blanks(complete_cohort(900, 3), 0.3))
    data["hint"] = data.groupby("person_id").event.transform("max")
    held_out = fold_of(data, 3) == 0
    changed = data.assign(hint=data.hint.mask(held_out, 2 - data.hint))
    changed.loc[held_out & (data.start > 0) & data.x.isna(), "x"] = 3.0
    keys = {"folds": 3, "start_stop": True, "imputation": {**FEW_SETS, "auxiliary": "hint"}}

    before = risks(fit(data, COX, analyses="calibration", **keys))
    after = risks(fit(changed, COX, analyses="calibration", **keys))

    people = data.person_id[held_out].unique()
    np.testing.assert_allclose(after[people], before[people], rtol=1e-7)


def test_noise_with_many_blanks_does_not_discriminate():
    """The blanks are at random, and the auxiliary column and the weight both give the outcome away."""
    data = with_blanks(complete_cohort(4000, 4, effect=0), 0.6, ["z", "x", "kind"])
    data = data.assign(hint=data.event, weight=np.where(data.event == 1, 1.0, 2.0))

    results = fit(data, COX, folds=3, imputation={**FEW_SETS, "auxiliary": "hint"})

    auc = metric(results, "auc", horizon="5")
    assert abs(auc.estimate - 0.5) < 2.5 * auc.se
    assert auc.se < 0.015


def test_the_noise_of_a_case_control_study_does_not_discriminate():
    data = with_blanks(complete_cohort(3000, 5, effect=0), 0.6, ["z", "x"])
    data = data.assign(event=(data.event == 1).astype(int)).drop(columns="follow_up")

    results = fit(data, CASE_CONTROL, folds=3, imputation=FEW_SETS)

    auc = rows(results.metrics, model="m").query("metric.str.contains('auc')").iloc[0]
    assert abs(auc.estimate - 0.5) < 2.5 * auc.se


# The scores.


@pytest.mark.parametrize("model", [COX, PIECEWISE, ON_AGE, FINE_GRAY], ids=["cox", "bands", "age", "gray"])
def test_a_complete_row_has_the_scores_of_the_saved_model(model):
    data = with_blanks(complete_cohort(600, 6), 0.3)
    complete = data.dropna()

    results = fit(data, model, horizons=[5, 2], imputation=FEW_SETS)
    saved = score(complete, results.models["m"], horizons=[5, 2])

    assert results.runs.rows_rejected.item() == 0
    for horizon in ("5", "2"):
        assert risks(results, horizon).notna().all()
        pd.testing.assert_series_equal(
            risks(results, horizon)[complete.person_id], risks(saved, horizon), check_exact=True
        )


@pytest.mark.parametrize("model_type", ["cox", "fine_gray"])
def test_an_incomplete_row_has_the_mean_of_the_risks_of_its_sets(model_type):
    """Her risk, if she lacks a flag, lies a whole number of fifths from that without it to that with it."""
    data = complete_cohort(800, 7)
    data = with_blanks(data.assign(x=(data.x > 0).astype(float)), 0.4, ["x"])
    lacking = data[data.x.isna()]
    model = {"type": model_type, "formula": "z + x", "time_scale": "follow_up"}

    results = fit(data, model, horizons=5, imputation={"sets": 5})
    without_flag = risks(score(lacking.assign(x=0), results.models["m"]))
    with_flag = risks(score(lacking.assign(x=1), results.models["m"]))

    sets_with_flag = 5 * (risks(results)[lacking.person_id] - without_flag) / (with_flag - without_flag)
    np.testing.assert_allclose(sets_with_flag, sets_with_flag.round(), atol=1e-9)
    assert set(sets_with_flag.round()) == {0, 1, 2, 3, 4, 5}
    assert np.corrcoef(sets_with_flag, lacking.z)[0, 1] > 0.4


def test_the_mean_scores_are_calibrated_by_every_method():
    """The plain mean of the sets' hazards would expect a third too many cases among the incomplete."""
    data = with_blanks(complete_cohort(8000, 8, effect=1.0), 0.5, ["x"])
    data["blank"] = data.x.isna()

    results = fit(data, PIECEWISE, folds=2, imputation={"sets": 20, "sweeps": 1}, group_by="blank")

    by_blank = oe(results, "blank")
    assert len(by_blank) == 2
    np.testing.assert_allclose(by_blank.oe, 1, atol=0.07)
    slope = metric(results, "logistic_slope", horizon="5")
    assert slope.lower < 1.05
    assert slope.upper > 0.95
    assert any("validation is of the mean" in note for note in results.notes)


@pytest.mark.parametrize("model", [PIECEWISE, {**ON_AGE, "type": "piecewise"}], ids=["follow_up", "age"])
def test_the_hazards_that_are_validated_give_the_mean_risk(model):
    data = with_blanks(complete_cohort(1500, 9), 0.5)
    data = data.assign(
        potential_follow_up=5.0,
        follow_up=data.follow_up.clip(upper=5),
        event=data.event * (data.follow_up <= 5),
    )

    results = fit(data, model, folds=2, imputation={"sets": 8, "sweeps": 1}, analyses="calibration")

    expected = oe(results, method="potential_follow_up").expected.item()
    assert expected == pytest.approx(risks(results).sum(), rel=2e-3)


def test_folds_change_neither_the_coefficients_nor_the_imputation_of_everyone():
    data = with_blanks(complete_cohort(600, 10), 0.3)

    alone = fit(data, COX, imputation=FEW_SETS)
    with_folds = fit(data, COX, imputation=FEW_SETS, folds=3)

    np.testing.assert_allclose(estimates(with_folds), estimates(alone), rtol=1e-9)


def test_with_nothing_missing_it_is_the_plain_cross_validation():
    data = complete_cohort(500, 11)

    imputed = fit(data, COX, imputation=FEW_SETS, folds=3)

    assert_same_numbers(imputed, fit(data, COX, folds=3), ["calibration", "coefficients", "scores"])


def test_a_model_to_compare_with_is_scored_from_the_input_as_it_is():
    data = with_blanks(complete_cohort(400, 12), 0.3)
    other = flat(coefficients={"z": 0.5})

    results = fit(data, [{"name": "m", **COX}, other], imputation=FEW_SETS, folds=2)

    compared = rows(results.scores, model="flat").sort_values("person_id").absolute_risk
    np.testing.assert_array_equal(compared, score(data, other).scores.sort_values("person_id").absolute_risk)


# Start-stop rows.


def test_a_cohort_that_is_split_into_rows_is_imputed_as_it_is_in_one_row_each():
    """The sets' baselines are averaged at the mean of the rows, which moves a risk in its fourth digit."""
    data = with_blanks(complete_cohort(1500, 13), 0.3)
    keys = {"imputation": {**FEW_SETS, "sample": 1000}, "folds": 2}

    whole = fit(data, COX, **keys)
    split = fit(split_rows(data), COX, start_stop=True, **keys)

    for column in ("estimate", "se", "missing_information"):
        np.testing.assert_allclose(estimates(split, column=column), estimates(whole, column=column), rtol=1e-8)
    np.testing.assert_allclose(risks(split), risks(whole), rtol=5e-4)
    np.testing.assert_allclose(oe(split).oe, oe(whole).oe, rtol=5e-4)
    assert metric(split, "missing", term="x").estimate == data.x.isna().sum()


def test_a_constant_that_any_row_has_is_not_imputed():
    data = split_rows(complete_cohort(500, 14))
    blank_later = data.assign(x=data.x.where(data.start == 0), kind=data.kind.where(data.start == 0))

    filled = fit(blank_later, COX, start_stop=True, imputation=FEW_SETS)
    complete = fit(data, COX, start_stop=True)

    for column in ("estimate", "se"):
        np.testing.assert_allclose(estimates(filled, column=column), estimates(complete, column=column))
    assert metric(filled, "missing", term="x").estimate == 0


def changing_exposure(people, seed):
    """A constant x with the log hazard ratio 0.5, and a dose with 0.6 that follows x and changes each year."""
    random = np.random.default_rng(seed)
    x = random.normal(size=people)
    dose = random.normal(size=people)
    is_followed = np.ones(people, dtype=bool)
    years = []
    for year in range(5):
        dose = 0.6 * dose + 0.3 * x + 0.7 * random.normal(size=people)
        onset = random.exponential(20 * np.exp(-0.5 * x - 0.6 * dose))
        stop = year + np.ceil(100 * np.minimum(onset, 1)) / 100
        everyone = cohort(start=year, stop=stop, event=(onset < 1).astype(int), x=x, dose=dose)
        years.append(everyone[is_followed])
        is_followed &= onset >= 1
    return pd.concat(years, ignore_index=True)


def test_the_effects_of_a_constant_and_of_a_changing_value_are_recovered():
    """Blanks depend on the outcome and on the other variable, so the complete rows are biased."""
    data = changing_exposure(5000, 15)
    random = np.random.default_rng(16)
    by_person = data.groupby("person_id")
    is_case = by_person.event.transform("max") == 1
    lacks_x = random.random(5001)[data.person_id] < np.where(is_case, 0.5, 0.2)
    direction = np.where(data.event == 1, 1, -1)
    lacks_dose = ~lacks_x & (random.random(len(data)) < expit(-1 + direction * data.x))
    blanks = data.assign(x=data.x.mask(lacks_x), dose=data.dose.mask(lacks_dose))
    model = {"type": "cox", "formula": "x + dose", "time_scale": "follow_up"}

    imputed = fit(blanks, model, start_stop=True, imputation={"sets": 8, "sweeps": 4})
    complete_rows = fit(blanks.dropna(), model, start_stop=True)

    errors = estimates(imputed, column="se")
    assert (abs(estimates(imputed) - [0.5, 0.6]) < 2.5 * errors).all()
    assert (errors < 0.06).all()
    assert estimates(complete_rows)[0] < 0.2
    assert metric(imputed, "missing", term="dose").estimate == lacks_dose.sum()
    assert metric(imputed, "missing", term="x").estimate == data.person_id[lacks_x].nunique()


# Engines, batches and budgets.


def hard_job():
    data = with_blanks(changing_exposure(500, 17), 0.2, ["dose"])
    data.loc[data.person_id % 4 == 0, "x"] = np.nan
    model = {"type": "cox", "formula": "x + dose", "time_scale": "follow_up"}
    return (
        data,
        model,
        {"start_stop": True, "folds": 2, "horizons": 3, "imputation": {"sets": 2, "sample": 1000}},
    )


def unknown_cause_job():
    data = complete_cohort(600, 18)
    data.loc[(data.event > 0) & (data.person_id % 4 == 0), "event"] = 9
    return data, COX, {"folds": 2, "events": UNKNOWN, "unknown_cause": {"sets": 2}}


@pytest.mark.parametrize("job", [hard_job, unknown_cause_job])
def test_neither_the_order_nor_the_batches_nor_the_waves_matter(job, set_limits):
    data, model, keys = job()
    first = fit(data, model, **keys)

    set_limits(batch_rows=300, imputed_events_at_once=1)
    second = fit(data.sample(frac=1, random_state=1), model, **keys)

    assert_same_numbers(first, second, fitted=True)
    assert second.runs.passes.item() > first.runs.passes.item()


def test_folds_and_sets_share_their_passes():
    data = with_blanks(complete_cohort(400, 19), 0.3)

    few = fit(data, COX, folds=2, imputation={"sets": 2})
    many = fit(data, COX, folds=5, imputation={"sets": 4})

    assert (
        few.runs.passes.item() == many.runs.passes.item() == fit(data.dropna(), COX, folds=2).runs.passes.item()
    )


def test_the_scores_are_the_same_with_no_rows_on_the_driver():
    data = with_blanks(complete_cohort(400, 20), 0.3)
    keys = {"folds": 2, "imputation": {"sets": 2}, "analyses": "calibration"}

    in_passes = fit(data, COX, driver_budget_mb=0, **keys)

    np.testing.assert_allclose(risks(in_passes), risks(fit(data, COX, **keys)), rtol=1e-7)


@pytest.mark.spark
@pytest.mark.parametrize("job", [hard_job, unknown_cause_job])
def test_spark_gives_the_same_numbers(job, spark):
    data, model, keys = job()

    on_spark = fit(spark.createDataFrame(data).repartition(3), model, **keys)

    assert_same_numbers(on_spark, fit(data, model, **keys), fitted=True)
