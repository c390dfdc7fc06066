"""A job may name a labelled value of Stata or SPSS by its label or by its code."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from support import assert_same_numbers, cohort, flat, oe, reasons, score, validate

import riskspark

OUTCOMES = {0: "Alive", 1: "Breast cancer", 2: "Died"}
SMOKING = {1: "Never", 2: "Former", 3: "Current"}


def save(folder, people, labels, ending="sav", **keys):
    path = folder / f"a.{ending}"
    write = pyreadstat.write_sav if ending == "sav" else pyreadstat.write_dta
    write(people, str(path), variable_value_labels=labels, **keys)
    return path


def followed(folder, event, labels, **keys):
    return save(folder, cohort(follow_up=1.0, event=event), {"event": labels}, **keys)


@pytest.mark.parametrize(
    ("labels", "events", "cases"),
    [
        (OUTCOMES, {"censored": 0, "disease": 1, "competing": 2}, 2),
        (OUTCOMES, {"censored": "alive", "disease": "died", "competing": "breast cancer"}, 3),
        (OUTCOMES, {"censored": "alive", "disease": 2, "competing": 1}, 3),
        (OUTCOMES, None, 2),
        ({0: "No event", 1: "Event", 2: "Competing event"}, None, 2),
        ({0: "Not dead", 1: "Died of melanoma", 2: "Died of other causes"}, None, 2),
        ({0: "Alive", 1: "Emigrated", 2: "Dead"}, {"censored": [0, 1], "disease": 2}, 3),
        ({1: "Breast cancer"}, {"censored": 0, "disease": "Breast cancer", "competing": 2}, 2),
        ({0: "Alive", 1: "Cancer", 2: "Cancer"}, {"censored": 0, "disease": [1, 2]}, 5),
        ({0: "Yes", 1: "No"}, {"censored": [0, 2], "disease": 1}, 2),
        ({0: "1", 1: "2", 2: "0"}, {"censored": 0, "disease": 1, "competing": 2}, 1),  # as R saves a factor
    ],
)
def test_events_may_be_given_by_code_or_by_label(tmp_path, labels, events, cases):
    path = followed(tmp_path, [0, 1, 1, 2, 2, 2], labels)

    results = validate(path, events=events, engine="local")

    assert reasons(results) == {}
    assert oe(results).observed.item() == cases


@pytest.mark.parametrize(
    "labels",
    [
        {0: "Alive", 1: "Died", 2: "Breast cancer"},
        {1: "Alive", 2: "Dead"},
        {0: "Relapse", 1: "Censored"},
        {0: "Alive", 1: "Lost to follow-up", 2: "Dead"},
        {0: "Alive", 1: "Lost to follow-up"},
        {0: "Alive", 1: "Emigrated", 2: "Dead"},
        {0: "Censored", 1: "Transplant", 2: "Dead"},
        {0: "Alive", 1: "Withdrew after an adverse event"},
        {0: "Died, no cancer", 1: "Cancer"},
        {0: "Alive", 1: "Cancer", 2: "Died of cancer"},
        {0: "Alive", 1: "Cancer", 2: "Dead or emigrated"},
    ],
)
def test_labels_that_do_not_bear_out_the_standard_codes_need_events(tmp_path, labels):
    with pytest.raises(riskspark.RiskSparkError, match=r"map yours with input\.events"):
        validate(followed(tmp_path, list(labels), labels), max_rejected=0, engine="local")


def test_an_event_code_that_the_file_declares_missing_counts_if_the_job_lists_it(tmp_path):
    path = followed(tmp_path, [0, 1, 9], {**OUTCOMES, 9: "Lost"}, missing_ranges={"event": [9]})

    assert reasons(validate(path, events={"censored": [0, 9], "disease": 1}, engine="local")) == {}
    assert list(reasons(validate(path, events={"censored": 0, "disease": 1}, engine="local"))) == ["3"]


@pytest.fixture
def smokers(tmp_path):
    """One simulated cohort, as a frame of codes and as a labelled file."""
    random = np.random.default_rng(1)
    people = cohort(
        smoking=random.choice([1.0, 2, 3], 120),
        drinks=random.choice([0.0, 1, 2, 3, 10], 120),
        follow_up=random.uniform(1, 9, 120),
        event=random.choice([0, 1], 120),
    )
    return people, save(tmp_path, people, {"smoking": SMOKING, "drinks": {0: "none", 10: "10 or more"}})


@pytest.mark.parametrize(
    "formula",
    [
        "C(smoking, reference=2)",
        "C(smoking, levels=[3, 1, 2])",
        "I(smoking in [2, 3])",
        "I(smoking == 3)",
        "drinks",
    ],
)
def test_a_formula_may_use_the_codes(smokers, formula):
    fit = {"type": "cox", "formula": formula}

    of_codes, of_labels = (riskspark.fit(data, fit, folds=0, engine="local").coefficients for data in smokers)

    np.testing.assert_allclose(sorted(of_labels.estimate), sorted(of_codes.estimate))


def test_a_category_whose_levels_are_listed_by_code_is_imputed(tmp_path, smokers):
    people = smokers[0].assign(smoking=smokers[0].smoking.mask(smokers[0].index < 10))
    path = save(tmp_path, people, {"smoking": SMOKING})
    fit = {"type": "cox", "formula": "C(smoking, levels=[3, 1, 2]) + I(smoking == 2):drinks"}
    keys = {"imputation": {"variables": {"smoking": [1, 2, 3]}}, "folds": 0, "engine": "local"}

    of_codes, of_labels = (riskspark.fit(data, fit, **keys).coefficients for data in (people, path))

    np.testing.assert_allclose(of_labels.estimate, of_codes.estimate)


def test_a_wholly_labelled_column_stays_a_category(smokers):
    fitted = riskspark.fit(smokers[1], {"type": "cox", "formula": "smoking"}, folds=0, engine="local")

    assert list(fitted.coefficients.term) == ["smoking[Former]", "smoking[Never]"]


def model_of_codes():
    rates = pd.DataFrame({"smoking": [1, 2, 3], "start_age": 0, "end_age": 99, "hazard": [0.01, 0.02, 0.03]})
    return flat(rates=rates, by="smoking", coefficients={"smoking": {1: 0, 2: 0.2, 3: 0.5}, "drinks": 0.1})


def test_a_model_s_coefficients_and_rates_may_use_the_codes(smokers):
    of_codes, of_labels = (score(data, model_of_codes(), engine="local") for data in smokers)

    assert_same_numbers(of_codes, of_labels, ["scores"])


@pytest.mark.spark
def test_spark_knows_the_codes_too(spark, smokers):
    local, on_spark = (validate(smokers[1], model_of_codes(), engine=engine) for engine in ("local", "spark"))

    assert_same_numbers(local, on_spark, ["calibration"])


@pytest.mark.parametrize("changes", [{"smoking": 1}, {"drinks": {"add": 1}}])
def test_a_scenario_may_use_the_codes(smokers, changes):
    model = flat(coefficients={"smoking": {1: 0, 2: 0.2, 3: 0.5}, "drinks": 0.1})

    of_codes, of_labels = (
        riskspark.plan(data, model, scenarios={"s": changes}, engine="local") for data in smokers
    )

    assert_same_numbers(of_codes, of_labels, ["metrics"])


@pytest.mark.parametrize(
    ("labels", "rejected"),
    [
        ({0: "none"}, []),
        ({0: "none", 99: "keine Angabe"}, ["5"]),
        ({0: "not recorded"}, ["1"]),
        ({99: "99 or more"}, []),
        ({0: "A", 1: "B", 2: "C", 3: "D"}, ["1", "2", "3", "4"]),
    ],
)
def test_a_label_is_a_number_only_if_it_describes_a_quantity(tmp_path, labels, rejected):
    path = save(tmp_path, cohort(x=[0, 1, 2, 3, 99]), {"x": labels})

    assert sorted(reasons(score(path, flat(coefficients={"x": 0.01}), engine="local"))) == rejected


ANSWERS = {
    "race": "white",
    "biopsies": 0,
    "atypical_hyperplasia": "no",
    "age_menarche": 12,
    "age_first_birth": 22,
    "affected_relatives": 0,
}


def test_a_built_in_model_never_takes_the_file_s_code_for_its_own(tmp_path):
    path = save(tmp_path, cohort(**ANSWERS | {"race": [1, 2]}), {"race": {1: "White", 2: "Sami"}})

    assert list(reasons(score(path, "bcrat", engine="local"))) == ["2"]


@pytest.mark.parametrize(
    ("ending", "codes", "keys"),
    [
        ("sav", [0, -1], {"missing_ranges": {"age_first_birth": [0, -1]}}),
        ("dta", ["n", "r"], {"missing_user_values": {"age_first_birth": ["n", "r"]}}),
    ],
)
def test_a_missing_code_keeps_a_label_that_the_model_knows(tmp_path, ending, codes, keys):
    labels = {"age_first_birth": dict(zip(codes, ["Nulliparous", "Refused"], strict=True))}
    path = save(tmp_path, cohort(**ANSWERS | {"age_first_birth": [22, *codes]}), labels, ending, **keys)
    in_words = cohort(**ANSWERS | {"age_first_birth": ["22", "nulliparous", None]})

    assert_same_numbers(
        score(path, "bcrat", engine="local"), score(in_words, "bcrat", engine="local"), ["scores"]
    )


@pytest.mark.parametrize(("label", "word"), [("Don't know", "unknown"), ("Not applicable", None)])
def test_a_relative_s_age_at_diagnosis_may_be_unknown_or_not_applicable(tmp_path, label, word):
    family = pd.DataFrame(
        {"family_id": 1, "person_id": [1, 2], "father_id": 0, "mother_id": [2, 0], "sex": "F"}
    )
    family["age"] = [50, 75]
    labels = {"breast_cancer_age": {999: label}, "father_id": {0: "founder"}, "mother_id": {0: "founder"}}
    coded = family.assign(breast_cancer_age=[np.nan, 999])
    path = save(tmp_path, coded, labels, missing_ranges={"breast_cancer_age": [999]})

    from_file, from_words = (
        score(cohort(family_id=[1]), "claus", pedigrees=pedigrees, engine="local")
        for pedigrees in (path, family.assign(breast_cancer_age=[None, word]))
    )

    assert len(from_file.scores) == 1
    assert_same_numbers(from_file, from_words, ["scores"])
