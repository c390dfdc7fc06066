"""A fit job as a whole: cross-validation, start-stop rows, its notes and refusals, and Spark."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from brute_force import auc_within_folds
from fitting.example_models import BY_NAME, DATA, MODELS
from scipy.stats import norm
from support import (
    FIXTURE_MODEL,
    assert_same_numbers,
    cohort,
    estimates,
    fit,
    fixture_cohort,
    flat,
    metric,
    oe,
    pandas,
    reasons,
    rows,
    score,
    validate,
)

import riskspark
from riskspark import RiskSparkError
from riskspark.inputs.values import key_numbers
from riskspark.kernels.random import uniform

WITHOUT_SPLINES = MODELS[1:]
"""A spline's knots are those of the whole cohort, so a refit by hand would have other ones."""
FOLDS = 3


def risks(results):
    return pandas(results.scores).set_index(["model", "person_id"]).absolute_risk.sort_index()


FOLD = (FOLDS * uniform(9, "fold", key_numbers(pa.array(DATA.person_id)))).astype(int)


@pytest.fixture(scope="module")
def cross_validated():
    models = [*WITHOUT_SPLINES, FIXTURE_MODEL]
    return fit(DATA, models, folds=FOLDS, seed=9, quintiles=True, analyses=["calibration", "discrimination"])


@pytest.fixture(scope="module")
def refitted():
    """The rows of each fold, with the models that a job of their own fitted to the other rows."""
    return [
        (DATA[left_out == FOLD], fit(DATA[left_out != FOLD], WITHOUT_SPLINES).models)
        for left_out in range(FOLDS)
    ]


@pytest.fixture(scope="module")
def risks_by_hand(refitted):
    by_fold = [risks(score(held_out, [*models.values(), FIXTURE_MODEL])) for held_out, models in refitted]
    return pd.concat(by_fold).sort_index()


def test_cross_validated_risks_are_those_of_refitting_by_hand(cross_validated, risks_by_hand):
    pd.testing.assert_series_equal(risks(cross_validated), risks_by_hand, rtol=1e-7)


def test_the_cross_validated_auc_is_that_of_those_risks(cross_validated, risks_by_hand):
    risk = risks_by_hand["since"][DATA.person_id.astype(str)].to_numpy()

    by_hand = auc_within_folds(DATA, risk, FOLD, horizon=5)

    auc = metric(cross_validated, "auc", "since").estimate
    assert auc == pytest.approx(by_hand, rel=1e-9)


def test_the_cross_validated_expected_cases_add_over_the_folds(cross_validated, refitted):
    by_fold = [validate(held_out, models["bands"], analyses="calibration") for held_out, models in refitted]

    expected = sum(oe(results).expected.item() for results in by_fold)

    assert oe(cross_validated, model="bands").expected.item() == pytest.approx(expected, rel=1e-8)


def test_the_cross_validated_quintiles_are_pairs_of_deciles(cross_validated):
    deciles = oe(cross_validated, "decile", model="bands").observed.to_numpy()
    quintiles = oe(cross_validated, "quintile", model="bands").observed.to_numpy()

    np.testing.assert_array_equal(quintiles, deciles.reshape(5, 2).sum(axis=1))


def test_folds_share_passes_and_the_answer_is_the_driver_s():
    models = [BY_NAME["since"], BY_NAME["bands"]]
    keys = {"analyses": "calibration", "methods": "cumulative_hazard"}

    on_driver = fit(DATA, models, folds=6, **keys)
    two_folds_in_passes = fit(DATA, models, folds=2, driver_budget_mb=0, **keys)
    six_folds_in_passes = fit(DATA, models, folds=6, driver_budget_mb=0, **keys)

    assert on_driver.runs.passes.item() <= 6
    assert six_folds_in_passes.runs.passes.item() <= two_folds_in_passes.runs.passes.item() + 2
    assert_same_numbers(on_driver, six_folds_in_passes, ("coefficients", "calibration", "metrics"))


def test_rows_that_are_alike_fit_a_budget_that_the_rows_would_not(set_limits):
    set_limits(batch_rows=5000)
    copies = pd.concat([DATA] * 25).assign(person_id=range(25 * len(DATA)))
    model = {"type": "piecewise", "formula": "C(sex) + C(site)", "breaks": [40, 60, 100]}
    single = fit(DATA, model)

    results = fit(copies, model, driver_budget_mb=0.2)

    assert results.runs.passes.item() == 2
    np.testing.assert_allclose(estimates(results), estimates(single), rtol=1e-9)
    np.testing.assert_allclose(5 * estimates(results, column="se"), estimates(single, column="se"), rtol=1e-7)


@pytest.mark.parametrize("scale", ["age", "follow_up"])
def test_a_model_expects_its_own_cohort_s_events(scale):
    shared = {"formula": "x", "time_scale": scale}
    cox = shared | {"name": "cox", "type": "cox", "ties": "breslow", "strata": "sex"}
    piecewise = shared | {"name": "piecewise", "type": "piecewise"}
    models = list(fit(DATA, [cox, piecewise]).models.values())

    results = validate(DATA, models, horizons=2, analyses="all", max_rejected=0)

    of_both_causes = rows(results.calibration, grouping="overall", method="cumulative_hazard")
    np.testing.assert_allclose(of_both_causes.oe, [1, 1, 1, 1], rtol=1e-7)


def test_wald_tests_against_published_coefficients():
    published = {"x": {"estimate": 0.3, "se": 0.05, "codes": {1: 300, 2: 100}}, "bmi": 0.02}
    mean_code = 1.25

    results = fit(DATA, {"type": "cox", "formula": "x + bmi", "published": published})

    beta_x, beta_bmi = estimates(results)
    se_x, se_bmi = estimates(results, column="se")
    z_x = (beta_x - 0.3 * mean_code) / np.hypot(se_x, 0.05 * mean_code)
    z_bmi = (beta_bmi - 0.02) / se_bmi
    test_of_x = metric(results, "coefficient_difference", term="x")
    test_of_bmi = metric(results, "coefficient_difference", term="bmi")
    assert test_of_x.p_value == pytest.approx(2 * norm.sf(abs(z_x)))
    assert test_of_bmi.p_value == pytest.approx(2 * norm.sf(abs(z_bmi)))
    assert "without the published error" in test_of_bmi.note


def test_start_stop_faults_reject_the_person(set_limits):
    set_limits(batch_rows=7)
    good = DATA[:300].assign(start=0, stop=DATA.follow_up)
    good = good[["person_id", "entry_age", "start", "stop", "event", "x"]]
    bad = cohort(
        person_id=list("aabbcdd"),
        start=[0, 1, 0, 2, 3, 0, 4],
        stop=[2, 3, 2, 3, 3, 2, 5],
        event=[0, 0, 1, 0, 0, 0, 0],
        x=0,
    )
    far_apart = pd.concat([bad[::2], good, bad[1::2]])

    results = fit(far_apart, {"type": "cox", "formula": "x"}, start_stop=True, max_rejected=1)

    reason = reasons(results)
    assert "overlap" in reason["a"]
    assert "after an event" in reason["b"]
    assert "after start" in reason["c"]
    assert sorted(results.rejected.person_id) == list("aabbc")
    assert 1 in set(results.rejected.row)


def test_fine_gray_on_age_gives_no_risk_from_a_later_age():
    model = fit(DATA, {"type": "fine_gray", "formula": "x", "time_scale": "age"}).models["m"]

    results = score(cohort(entry_age=[DATA.entry_age.min(), 60], x=0), model, horizons="age:70")

    assert len(results.scores) == 1
    assert "only from its youngest age" in reasons(results)["2"]


@pytest.mark.parametrize(
    ("models", "keys", "message"),
    [
        (["bcrat"], {}, "needs a model to fit"),
        ([BY_NAME["since"], FIXTURE_MODEL], {}, "table needs no fit"),
        ([BY_NAME["since"]], {"group_by": "site"}, "group_by is for cross-validation"),
        ([BY_NAME["bands"] | {"ties": "efron"}], {}, "unknown key 'ties'"),
        ([BY_NAME["bands"] | {"breaks": [100, 110]}], {}, "has no events"),
        ([BY_NAME["fg"] | {"formula": "x:time_since_entry"}], {}, "cannot change with time"),
        ([BY_NAME["scaled"] | {"attributable_risk": "cases"}], {}, "cannot use attributable_risk"),
        (
            [BY_NAME["since"] | {"formula": "I(person_id <= 25)"}],
            {"folds": 2, "seed": 3},
            "without fold|separates",
        ),
    ],
)
def test_faults(models, keys, message):
    with pytest.raises(riskspark.RiskSparkError, match=message):
        fit(DATA, models, **keys)


def test_a_score_job_cannot_fit():
    with pytest.raises(riskspark.RiskSparkError, match="must be fitted: run job: fit"):
        score(DATA, BY_NAME["cox"])


@pytest.mark.spark
def test_spark_gives_the_local_numbers(spark):
    keys = {"folds": 2, "analyses": "calibration", "sampling": {"design": "survey", "cluster": "psu"}}
    data = fixture_cohort("weight", "psu")

    on_spark = fit(spark.createDataFrame(data).repartition(3), MODELS[:7], **keys)

    local = fit(data, MODELS[:7], **keys)
    assert_same_numbers(on_spark, local, ("coefficients", "calibration", "metrics", "curves"))
    pd.testing.assert_series_equal(risks(on_spark), risks(local), rtol=1e-9)


@pytest.mark.spark
def test_spark_brings_a_person_s_rows_together(spark):
    first_halves = DATA.assign(start=0.0, stop=DATA.follow_up / 2, event=0)
    second_halves = DATA.assign(start=DATA.follow_up / 2, stop=DATA.follow_up)
    halves = pd.concat([first_halves, second_halves]).drop(columns="follow_up")
    model = {"type": "cox", "formula": "x + bmi", "robust": True}

    on_spark = fit(spark.createDataFrame(halves).repartition(3), model, start_stop=True)

    assert_same_numbers(on_spark, fit(DATA, model), ["coefficients"])


def test_a_cox_model_says_at_every_use_where_it_has_no_hazard(tmp_path):
    people = cohort(
        entry_age=[40, 40, 60, 60, 45], follow_up=[3.0, 5, 2, 4, 1], event=[1, 0, 1, 0, 0], s=list("aaaab")
    )
    model = fit(people, {"type": "cox", "formula": 1, "strata": "s"}).models["m"]

    notes = " ".join(score(people.head(1), model.save(tmp_path / "m.json")).notes)

    assert "stratum a where nobody was followed, in the whole years 45, 46" in notes
    assert "stratum b, which has no case" in notes


def test_a_small_count_of_events_outside_the_breaks_is_masked():
    cases = DATA[DATA.event > 0]
    fourth_oldest_event = (cases.entry_age + cases.follow_up).nlargest(4).min()
    model = {"type": "piecewise", "formula": "x", "breaks": [30, fourth_oldest_event]}

    notes = fit(DATA, model, min_cell_count=10).notes

    assert any(note.endswith("left out, with fewer than 10 events.") for note in notes)


def test_a_value_that_no_row_has_is_noted():
    notes = fit(fixture_cohort(), {"type": "cox", "formula": "I(sex in ['F', 'famale'])"}).notes
    assert [note for note in notes if "no row has" in note] == [
        "A formula compares sex with 'famale', which no row has: check its spelling."
    ]


def test_a_case_control_study_takes_each_person_s_own_age():
    people = cohort(
        entry_age=[50] * 3 + [51] * 5 + [50] * 2, x=[1] * 8 + [0] * 2, event=[1, 1, 0, 1, 0, 0, 0, 0, 1, 0]
    )
    keys = {
        "type": "case_control",
        "formula": "x:I(attained_age > 50)",
        "rates": flat()["rates"],
        "attributable_risk_ages": [],
    }
    assert estimates(fit(people, keys)) == pytest.approx(np.log(1 / 4 * 2 / 3))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"type": "cox", "formula": "x + entry_age", "rates": flat()["rates"]},
            "The rates hold the effect of age",
        ),
        (
            {"type": "case_control", "formula": "x", "adjust_for": "x:C(sex)", "rates": flat()["rates"]},
            "effect of x",
        ),
        ({"type": "cox", "formula": "x + x^2"}, "arithmetic inside I"),
        ({"type": "cox", "formula": "C(sex) - offset(x)"}, "arithmetic inside I"),
        ({"type": "cox", "formula": "x + offset(10 * entry_age)"}, "subtract its usual value"),
    ],
)
def test_a_model_that_would_mislead_is_refused(keys, message):
    with pytest.raises(RiskSparkError, match=message):
        fit(fixture_cohort(), keys)
