"""A weighted sample of exams: against R's survey package, against counts, and against the data it came from."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from screening_support import MODEL, Z, ready_rounds, registry
from support import FIXTURES, assert_same_numbers, estimates, given_risks, metric, pandas, rows

import riskspark
from riskspark import RiskSparkError

EXAMS = ready_rounds()
SURVEY = {"design": "survey"}
BY_WOMAN = {"design": "survey", "cluster": "person_id"}
AGGREGATE_TABLES = ("coefficients", "calibration", "metrics")

SAMPLE = pd.read_csv(FIXTURES / "screening_sample.csv")
SAMPLE_MODEL = {"formula": "age + dense", "competing_formula": "age"}
R_ANSWERS = pd.read_csv(FIXTURES / "screening.csv")
R_DESIGNS = {
    "independent": SURVEY,
    "stratified": {"design": "survey", "strata": "region"},
    "clustered": {"design": "survey", "strata": "region", "cluster": "clinic"},
    "by_woman": BY_WOMAN,
    "two_phase": {"design": "case_cohort", "strata": "stratum"},
}


def overall_then_deciles(results):
    return pandas(results.calibration).sort_values(["grouping", "group_order"], ascending=[False, True])


@pytest.mark.parametrize("design", R_DESIGNS)
def test_estimates_and_errors_equal_those_of_the_survey_package(design):
    results = riskspark.screening(SAMPLE, SAMPLE_MODEL, sampling=R_DESIGNS[design], folds=0)

    auc = metric(results, "auc")
    calibration = overall_then_deciles(results)
    ours = {
        "disease": (estimates(results), estimates(results, column="se")),
        "competing": (estimates(results, "competing"), estimates(results, "competing", "se")),
        "auc": (auc.estimate, auc.se),
        "oe": (calibration.oe, (calibration.oe_upper - calibration.oe) / Z),
    }
    # R's first phase has the factor n / (n - 1), for the 3,000 exams that the sample was drawn from.
    tolerance_of_se = 5e-4 if design == "two_phase" else 1e-6
    for what, (estimate, se) in ours.items():
        theirs = rows(R_ANSWERS, design=design, what=what)
        np.testing.assert_allclose(estimate, theirs.estimate, rtol=1e-8, err_msg=what)
        np.testing.assert_allclose(se, theirs.se, rtol=tolerance_of_se, err_msg=what)


@pytest.mark.parametrize("design", ["clustered", "two_phase"])
def test_the_auc_and_its_error_are_those_of_a_validate_job(design):
    model = {"formula": "age + dense", "coefficients": {"intercept": -5, "age": 0.04, "dense": 0.71}}
    cohort = SAMPLE.assign(
        person_id=SAMPLE.exam_id,
        entry_age=SAMPLE.age,
        event=SAMPLE.outcome,
        follow_up=2 - 1.5 * SAMPLE.outcome,
        risk=(0.04 * SAMPLE.age + 0.71 * SAMPLE.dense) / 10,
    )
    sampling = R_DESIGNS[design]

    screened = riskspark.screening(SAMPLE, model, sampling=sampling)
    validated = riskspark.validate(
        cohort, given_risks("risk", horizon=1), horizons=1, analyses="discrimination", sampling=sampling
    )

    assert metric(screened, "auc").estimate == pytest.approx(metric(validated, "auc").estimate, rel=1e-9)
    assert metric(screened, "auc").se == pytest.approx(metric(validated, "auc").se, rel=1e-7)


def point_estimates(results):
    counts_of_exams = ["exams", "events", "missing", "missing_share", "weighted_exams"]
    metrics = results.metrics[~results.metrics.metric.isin([*counts_of_exams, "wald_test"])]
    calibration = results.calibration[["observed", "expected", "oe"]].to_numpy().ravel()
    scores = results.scores.sort_values(["exam_id", "scenario"]).absolute_risk
    return np.concatenate([results.coefficients.estimate, metrics.estimate, calibration, scores])


def test_a_weight_of_two_gives_the_estimates_of_a_count_of_two():
    one_or_two = 1 + EXAMS.exam_id % 2

    weighted = riskspark.screening(EXAMS.assign(weight=one_or_two), MODEL, sampling=SURVEY)
    counted = riskspark.screening(EXAMS.assign(count=one_or_two), MODEL)

    np.testing.assert_allclose(point_estimates(weighted), point_estimates(counted), rtol=1e-8)


def test_a_row_with_a_count_is_that_many_draws_of_its_weight():
    exams = SAMPLE[["age", "dense", "outcome", "competing", "stratum", "weight"]]
    counted = exams.value_counts(dropna=False).reset_index()
    keys = {"sampling": R_DESIGNS["two_phase"], "folds": 0, "intervals": 2}

    from_counts = riskspark.screening(counted, SAMPLE_MODEL, **keys)

    assert_same_numbers(from_counts, riskspark.screening(exams, SAMPLE_MODEL, **keys), AGGREGATE_TABLES)


@pytest.mark.parametrize("scale", [1e-6, 1e9])
def test_the_scale_of_survey_weights_does_not_matter(scale):
    plain = riskspark.screening(SAMPLE, SAMPLE_MODEL, sampling=SURVEY)

    scaled = riskspark.screening(SAMPLE.assign(weight=scale * SAMPLE.weight), SAMPLE_MODEL, sampling=SURVEY)

    assert_same_numbers(plain, scaled, ["coefficients"])
    np.testing.assert_allclose(scaled.calibration.oe_upper, plain.calibration.oe_upper, rtol=1e-8)


def test_small_batches_and_a_fit_in_passes_give_the_same_numbers(set_limits):
    exams = EXAMS.assign(weight=1 + EXAMS.person_id % 4, region=EXAMS.person_id % 3)
    keys = {"sampling": BY_WOMAN | {"strata": "region"}, "folds": 2, "intervals": 2}
    on_the_driver = riskspark.screening(exams, MODEL, **keys)
    set_limits(batch_rows=1500)

    in_passes = riskspark.screening(exams[::-1], MODEL, imputation={"sample": 1000}, **keys)

    assert in_passes.runs.passes.item() > on_the_driver.runs.passes.item() == 3
    assert_same_numbers(on_the_driver, in_passes, AGGREGATE_TABLES)


@pytest.fixture(scope="module")
def all_exams():
    return riskspark.simulate_exams(30_000, risk=0.03)


def analyse(exams, **keys):
    model = {"formula": "age + C(interval) + family_history + C(density)", "competing_formula": "age"}
    return riskspark.screening(exams, model, folds=2, intervals=2, imputation={"sets": 3, "sweeps": 2}, **keys)


@pytest.fixture(scope="module")
def of_all_exams(all_exams):
    return analyse(all_exams)


@pytest.fixture(scope="module")
def case_control_sample(all_exams):
    """Take every case, a tenth of the other exams below age 55, and three tenths of those from that age."""
    stratum = np.select([all_exams.outcome == 1, all_exams.age < 55], ["case", "young"], "old")
    chance = pd.Series(stratum).map({"case": 1.0, "young": 0.1, "old": 0.3}).to_numpy()
    is_drawn = np.random.default_rng(3).uniform(size=len(all_exams)) < chance
    return all_exams.assign(stratum=stratum, weight=1 / chance)[is_drawn]


def test_a_case_control_sample_recovers_the_risks_of_all_exams(
    of_all_exams, case_control_sample, engine, tmp_path
):
    case_control_sample.to_parquet(tmp_path / "sample.parquet", index=False)
    sampling = {"design": "nested_case_control", "strata": "stratum"}

    results = analyse(tmp_path / "sample.parquet", sampling=sampling, engine=engine)

    metrics = pandas(results.metrics)
    for name in ("cumulative_risk", "cumulative_risk_lower_quartile", "cumulative_risk_upper_quartile"):
        in_sample = rows(metrics, metric=name, grouping="overall").estimate.item()
        assert in_sample == pytest.approx(metric(of_all_exams, name).estimate, rel=0.05)
    auc = rows(metrics, metric="auc").iloc[0]
    assert auc.estimate == pytest.approx(metric(of_all_exams, "auc").estimate, abs=auc.se)
    assert auc.se > metric(of_all_exams, "auc").se
    coefficients = rows(pandas(results.coefficients), fit="disease")
    assert (abs(coefficients.estimate - estimates(of_all_exams)) < 1.5 * coefficients.se).all()


def test_without_its_weights_that_sample_is_far_off(of_all_exams, case_control_sample):
    unweighted = analyse(case_control_sample)

    assert metric(unweighted, "cumulative_risk").estimate > 2 * metric(of_all_exams, "cumulative_risk").estimate


def test_imputation_is_right_where_the_weight_goes_with_the_incomplete_variable():
    random = np.random.default_rng(5)
    size = 40_000
    clinic = random.binomial(1, 0.5, size)
    dense = random.binomial(1, 0.1 + 0.7 * clinic)
    outcome = random.binomial(1, 0.05 + 0.1 * dense)
    chance = np.where(clinic == 1, 0.1, 0.8)
    exams = pd.DataFrame({"age": 50, "dense": dense, "outcome": outcome, "weight": 1 / chance})
    sample = exams[random.uniform(size=size) < chance]
    is_missing = random.uniform(size=len(sample)) < np.where(sample.weight > 2, 0.6, 0.2)
    incomplete = sample.assign(dense=sample.dense.mask(is_missing))
    keys = {"sampling": SURVEY, "folds": 0, "imputation": {"sets": 10, "sweeps": 1}}

    results = riskspark.screening(incomplete, {"formula": "dense"}, **keys)

    true_log_odds = np.log([0.05 / 0.95, 0.15 / 0.85])
    truth = [true_log_odds[0], true_log_odds[1] - true_log_odds[0]]
    assert (abs(estimates(results) - truth) < 2.5 * estimates(results, column="se")).all()


@pytest.mark.spark
def test_spark_gives_the_local_numbers_of_a_clustered_sample_of_dated_records(spark):
    _, exams, diagnoses, _ = registry(1500, 0.06, missing=True)
    exams = exams.assign(weight=1.0 + exams.person_id % 4)
    on_spark = [
        spark.createDataFrame(pa.Table.from_pandas(table)).repartition(2) for table in (exams, diagnoses)
    ]
    model = {"formula": "age + interval + C(bmi)"}
    keys = {"sampling": BY_WOMAN, "folds": 2, "imputation": {"sets": 2, "sweeps": 2, "sample": 1000}}

    local_results = riskspark.screening(exams, model, diagnoses=diagnoses, **keys)
    spark_results = riskspark.screening(on_spark[0], model, diagnoses=on_spark[1], **keys)

    assert_same_numbers(local_results, spark_results, AGGREGATE_TABLES)


def test_min_cell_count_counts_exams_without_their_weights():
    heavy = SAMPLE.assign(weight=1000 * SAMPLE.weight)
    keys = {"sampling": SURVEY, "folds": 0, "intervals": 2, "age_bands": [50, 76]}
    shown = riskspark.screening(heavy, SAMPLE_MODEL, **keys)

    results = riskspark.screening(heavy, SAMPLE_MODEL, min_cell_count=15, **keys)

    deciles = rows(results.calibration, grouping="decile")
    has_few_cases = rows(shown.calibration, grouping="decile").observed < 15 * 1000
    weighted_exams = rows(results.metrics, metric="weighted_exams", grouping="decile").set_index("group")
    assert shown.calibration.n.max() == len(SAMPLE)
    assert has_few_cases.any()
    assert deciles.observed[has_few_cases].isna().all()
    assert list(weighted_exams.estimate[deciles.group].isna()) == list(deciles.observed.isna())
    assert np.isnan(metric(results, "cumulative_risk", grouping="age_band", group="76+").estimate)


def test_the_report_gives_risks_among_the_weighted_exams(tmp_path):
    results = riskspark.screening(SAMPLE, SAMPLE_MODEL, sampling=BY_WOMAN, folds=0, output=tmp_path)

    observed_risk = np.average(SAMPLE.outcome, weights=SAMPLE.weight)
    assert f"{100 * observed_risk:.3f}" in str(results)
    assert "each value of person_id as one draw of a survey" in results.report.read_text()


def test_without_sampling_a_column_weight_is_not_used_and_a_note_says_how_to_use_it():
    results = riskspark.screening(SAMPLE, SAMPLE_MODEL)

    assert_same_numbers(results, riskspark.screening(SAMPLE.drop(columns="weight"), SAMPLE_MODEL))
    assert any("weight was not used" in note and "give `sampling`" in note for note in results.notes)


def test_without_sampling_a_formula_may_read_weight_as_body_weight():
    exams = EXAMS.assign(weight=50 + EXAMS.exam_id % 40)

    as_weight = riskspark.screening(exams, {"formula": "age + weight"})
    as_kilograms = riskspark.screening(exams.rename(columns={"weight": "kg"}), {"formula": "age + kg"})

    np.testing.assert_array_equal(estimates(as_weight), estimates(as_kilograms))
    assert not any("weight" in note for note in as_weight.notes)


def test_body_weight_goes_with_sampling_under_another_name():
    exams = SAMPLE.assign(drawn_weight=SAMPLE.weight, weight=SAMPLE.dense)
    columns = {"body_weight": "weight", "weight": "drawn_weight"}

    results = riskspark.screening(exams, {"formula": "age + body_weight"}, columns=columns, sampling=SURVEY)

    in_r = rows(R_ANSWERS, design="independent", what="disease")
    np.testing.assert_allclose(estimates(results), in_r.estimate, rtol=1e-8)


def test_bad_weights_and_blank_clusters_reject_their_rows():
    exams = SAMPLE.astype({"clinic": object})
    exams.loc[:2, "weight"] = [0, -1, np.nan]
    exams.loc[3, "clinic"] = None

    results = riskspark.screening(exams, SAMPLE_MODEL, sampling=R_DESIGNS["clustered"], max_rejected=0.1)

    assert sorted(results.rejected.column) == ["clinic", "weight", "weight", "weight"]


@pytest.mark.parametrize(
    ("model", "keys", "message"),
    [
        ({"formula": "age + weight"}, {"sampling": SURVEY}, "cannot be a risk factor too"),
        ({"formula": "age", "check_shape": "age"}, {"sampling": SURVEY}, "check_shape cannot go with sampling"),
        ({"formula": "age", "robust": True}, {"sampling": SURVEY}, "takes each exam as one draw"),
        ({"formula": "age"}, {"sampling": SURVEY, "diagnoses": "any.csv"}, "women were drawn and not exams"),
        ({"formula": "age"}, {"sampling": BY_WOMAN | {"strata": "outcome"}}, "in several sampling strata"),
        ({"formula": "age"}, {"sampling": SURVEY | {"strata": "site"}}, "lacks a column that sampling needs"),
        (
            {"formula": "age"},
            {"sampling": {"design": "case_cohort"}, "columns": {"weight": None}},
            "lacks a column that a case_cohort design needs",
        ),
    ],
)
def test_a_design_that_cannot_be_honoured_is_refused(model, keys, message):
    with pytest.raises(RiskSparkError, match=message):
        riskspark.screening(SAMPLE, model, **keys)
