"""Reading family trees: joining, faults, what was known at entry, questionnaires and CanRisk files."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from support import assert_same_numbers, family, pandas, reasons, score, validate, woman

import riskspark
from riskspark import RiskSparkError

ILL = {"breast_cancer_age": 42, "age": 60}
WELL = {"age": 70}
FATHER = "dad - - M"
ILL_MOTHER = ("mum - - F", ILL)
PARENTS = (FATHER, ILL_MOTHER)
ENTRY_IN_2000 = {"entry_date": "2000-01-01"}


def risk(*members, **columns):
    """Return her risk, given the members of her family and her columns in the cohort."""
    results = woman(family(*members) if members else None, **columns)
    assert not reasons(results)
    return results.scores.absolute_risk.item()


def risk_in_validation(*members, **columns):
    return risk(*members, job=partial(validate, analyses="accuracy"), follow_up=9, event=1, **columns)


def same_as(number):
    return pytest.approx(number, rel=1e-12)


# Each family's id is a part of the reason for which it is rejected.
BROKEN = {
    "their own ancestor": ["her dad mum F", "dad - her M"],
    "a mother is male": ["her - mum F", "mum - - M"],
    "a father is female": ["her dad - F", "dad - - F"],
    "duplicate id": ["her - mum F", "mum - - F", "mum - - F"],
    "also someone's mother": ["her x x F"],
    "not in her family": ["other - - F"],
    "a man": ["her - - M"],
    "identical twins differ": [("her dad mum F", {"twin_id": 1}), ("boy dad mum M", {"twin_id": 1})],
    "in a man": ["her dad - F", ("dad - - M", {"ovarian_cancer_age": 50})],
    "breast cancer by entry": [("her - - F", {"breast_cancer_age": 44})],
    "out of range": ["her - mum F", ("mum - - F", {"age": 250})],
    "below the age at a cancer": ["her - mum F", ("mum - - F", {"age": 30, "breast_cancer_age": 50})],
    "not an age at diagnosis": ["her - mum F", ("mum - - F", {"breast_cancer_age": 0})],
    "not a known value": ["her - mum F", "mum - - X"],
    "Mendel": [
        ("her dad mum F", {"brca1_test": "positive"}),
        ("dad - - -", {"brca1_test": "true_negative"}),
        ("mum - - -", {"brca1_test": "true_negative"}),
    ],
}


def test_a_broken_pedigree_rejects_that_family_with_the_reason(engine):
    families = BROKEN | {"sound": ["her dad mum F", *PARENTS]}
    table = pd.concat(family(*members, family_id=name).astype(object) for name, members in families.items())
    ids = list(families)
    women = pd.DataFrame({"person_id": ids, "family_id": ids, "pedigree_id": "her", "entry_age": 45})

    results = score(women, "tyrer-cuzick", pedigrees=table, engine=engine)

    assert pandas(results.scores).person_id.tolist() == ["sound"]
    reason_of = reasons(results)
    assert reason_of.keys() == BROKEN.keys()
    for name, reason in reason_of.items():
        assert name in reason
    rejected = pandas(results.rejected).set_index("person_id")
    assert rejected.loc["out of range", ["column", "value"]].tolist() == ["pedigrees.age", "mum: 250"]
    assert rejected.loc["a mother is male", "value"] == "mum"


@pytest.mark.spark
def test_both_engines_join_families_alike_whatever_the_ids_types(spark, tmp_path, set_limits):
    women, relatives = riskspark.simulate_families(700)
    women["family_id"] = women.family_id.where(women.index > 1)  # the two blanks make the ids floats
    shuffled = relatives.sample(frac=1, random_state=1).rename(columns={"sex": "Sex"})
    shuffled.to_csv(tmp_path / "trees.csv", index=False)
    models = ["tyrer-cuzick", "claus"]
    pedigrees = {"path": tmp_path / "trees.csv", "columns": {"sex": "Sex"}}

    partitioned = spark.createDataFrame(women).repartition(3)
    on_spark = validate(partitioned, models, pedigrees=pedigrees, analyses="discrimination")
    set_limits(batch_relatives=1000)
    local = validate(women, models, pedigrees=pedigrees, analyses="discrimination")

    assert_same_numbers(on_spark, local)
    assert on_spark.notes == local.notes
    unjoined = (relatives.family_id < 3).sum()
    assert f"{unjoined} people have no family_id, or one that nobody" in " ".join(local.notes)
    assert "With no pedigree, the family history was taken as unknown: 2 of the scored rows." in local.notes


def test_the_order_of_rows_and_the_names_of_relatives_change_no_bit():
    women, relatives = riskspark.simulate_families(300)
    renamed_and_reversed = relatives.replace({"mother": "a", "sister 1": "z"})[::-1]

    before = score(women, "tyrer-cuzick", pedigrees=relatives).scores
    after = score(women, "tyrer-cuzick", pedigrees=renamed_and_reversed).scores

    assert before.absolute_risk.equals(after.absolute_risk)


def test_one_family_may_hold_many_members_of_the_cohort():
    table = family(("a dad mum F", WELL), ("b dad mum F", WELL), *PARENTS)
    sisters = pd.DataFrame({"person_id": ["a", "b"], "family_id": "f", "entry_age": 45})
    alone = risk("her dad mum F", ("sis dad mum F", WELL), *PARENTS)

    scores = score(sisters, "tyrer-cuzick", pedigrees=table, horizons=10).scores

    assert scores.absolute_risk.tolist() == same_as([alone, alone])


@pytest.mark.parametrize("father", ["-", "dad", "0"])
def test_a_blank_or_unlisted_parent_is_an_unknown_founder(father):
    with_his_row = risk("her dad mum F", ("sis dad mum F", ILL), *PARENTS)

    assert risk(f"her {father} mum F", (f"sis {father} mum F", ILL), ILL_MOTHER) == same_as(with_his_row)


def test_a_parent_may_have_the_id_zero():
    named = risk("her dad mum F", ("sis dad mum F", ILL), *PARENTS)

    assert risk("her 0 mum F", ("sis 0 mum F", ILL), "0 - - M", ILL_MOTHER) == same_as(named)


def test_a_half_sister_counts_for_less_than_a_full_sister():
    no_sister = risk("her dad mum F", *PARENTS)
    half_sister = risk("her dad mum F", ("sis other mum F", ILL), *PARENTS)
    full_sister = risk("her dad mum F", ("sis dad mum F", ILL), *PARENTS)

    assert no_sister < half_sister < full_sister


def risk_with_her_history(**history):
    return risk_in_validation(("her dad mum F", {"ovarian_cancer_age": None, **history}), *PARENTS)


@pytest.mark.parametrize(
    "diagnosis",
    [
        {"breast_cancer_age": 54},
        {"breast_cancer_age": 45},
        {"breast_cancer": "yes"},
        {"ovarian_cancer_age": 50},
    ],
)
def test_her_own_later_diagnosis_does_not_leak(diagnosis):
    assert risk_with_her_history(age=70, **diagnosis) == same_as(risk_with_her_history())


def test_her_own_earlier_ovarian_cancer_counts():
    assert risk_with_her_history(ovarian_cancer_age=40) > 1.3 * risk_with_her_history()


@pytest.mark.parametrize(
    ("hers", "sisters", "cohort"),
    [
        ({}, {"birth_date": "1950-01-01", "breast_cancer_age": 53}, ENTRY_IN_2000),
        ({}, {"birth_date": "1950-01-01", "breast_cancer_date": "2000-02-01"}, ENTRY_IN_2000),
        ({}, {"breast_cancer_age": 54, "breast_cancer_date": "2004-01-01"}, ENTRY_IN_2000),
        ({"birth_year": 1955}, {"birth_year": 1950, "breast_cancer_age": 50}, {}),
        ({}, {"birth_date": "1950-01-01", "brca1_test": "positive", "test_date": "2001-01-01"}, ENTRY_IN_2000),
    ],
)
def test_with_dates_what_happened_to_a_relative_after_entry_does_not_leak(hers, sisters, cohort):
    drawn_at_entry = ["her dad mum F", ("sis dad mum F", {"age": 50}), *PARENTS]
    drawn_later = [("her dad mum F", hers), ("sis dad mum F", {"age": 66, **sisters}), *PARENTS]

    looked_back = risk_in_validation(*drawn_later, **cohort)

    assert looked_back == pytest.approx(risk_in_validation(*drawn_at_entry), rel=1e-4)


def test_a_relatives_diagnosis_before_entry_counts():
    mother = ("mum - - F", {"birth_date": "1930-01-01", "breast_cancer_date": "1972-01-01"})

    by_dates = risk_in_validation("her - mum F", mother, **ENTRY_IN_2000)

    assert by_dates == pytest.approx(risk("her dad mum F", *PARENTS), rel=0.01)


def test_a_validation_notes_an_undated_diagnosis():
    results = woman(family("her dad mum F", *PARENTS), job=validate, follow_up=1, event=0)

    assert any("had no date, and was taken as known at entry" in note for note in results.notes)


def test_her_own_answers_in_the_cohort_are_looked_back_on_too():
    risk_in_2000 = partial(risk_in_validation, **ENTRY_IN_2000)
    later_test = {"brca1_test": "positive", "test_date": "2006-01-01"}
    untested = risk_in_2000()

    assert risk_in_2000(**later_test) == same_as(untested)
    assert risk_in_2000(("her - - F", later_test), brca1_test="positive") == same_as(untested)
    assert risk_in_2000(ovarian_cancer_age=45) == same_as(risk_in_2000(ovarian_cancer_age=None))


def test_a_daughter_born_after_entry_does_not_count():
    her = ("her - - F", {"birth_year": 1955})
    daughter = ("girl - her F", {"birth_year": 2005, "breast_cancer": "yes"})

    assert risk_in_validation(her, daughter) == same_as(risk_in_validation(**ENTRY_IN_2000))


def test_an_ambiguous_entry_date_is_rejected():
    assert "entry_date: not a date" in reasons(woman(entry_date="01/02/2000"))["her"]


def test_a_questionnaire_is_a_small_pedigree():
    sisters = [("s1 dad mum F", {"age": 50}), ("s2 dad mum F", {"breast_cancer_age": 38})]

    by_answers = risk(
        mother_breast_cancer_age=42,
        sister1_age=50,
        sister1_breast_cancer="no",
        sister2_breast_cancer_age=38,
        sister3_breast_cancer_age=None,
    )

    assert by_answers == same_as(risk("her dad mum F", *sisters, *PARENTS))


def test_a_year_in_place_of_an_age_is_rejected():
    assert "mother_breast_cancer_age: out of range" in reasons(woman(mother_breast_cancer_age=1975))["her"]


def test_an_unknown_answer_says_nothing():
    assert risk(mother_breast_cancer="unknown", mother_breast_cancer_age="unknown") == same_as(risk())


def test_what_goes_unused_is_noted():
    table = family("her dad mum F", ("dad - - M", ILL), ("stray - - F", ILL | {"ovarian_age": 3}))

    notes = " ".join(woman(table, age_at_menarche=12).notes)

    assert "Cancer in a man" in notes
    assert "no link to her" in notes
    assert "A parent with no row" in notes
    assert "not used: ovarian_age" in notes
    assert "does not read age_at_menarche" in notes


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"model": "bcrat"}, "no model of this job reads them"),
        ({"pedigrees": family("her - - F").drop(columns="sex")}, "pedigrees.columns: {sex: YOUR_COLUMN}"),
        ({"pedigrees": family("her - - F").drop(columns="breast_cancer_age")}, "needs: breast_cancer_age"),
        ({"pedigrees": family("her - - F")[:0]}, "has no rows"),
        (
            {"pedigrees": {"data": family("her - - F"), "columns": {"mother": "sex"}}},
            "Did you mean 'mother_id'",
        ),
    ],
)
def test_a_wrong_table_fails_the_job(keys, message):
    arguments = {"pedigrees": family("her - - F"), **keys}

    with pytest.raises(RiskSparkError, match=message):
        woman(**arguments)


def test_ids_that_pandas_wrote_as_floats_still_link(tmp_path):
    table = family("1 2 3 F", "2 - - M", ("3 - - F", ILL), family_id=7)
    table.astype({"father_id": float, "mother_id": float}).to_csv(tmp_path / "trees.csv", index=False)

    scores = woman(tmp_path / "trees.csv", pedigree_id=1, family_id="7.0").scores

    assert scores.absolute_risk.item() == same_as(risk("her dad mum F", *PARENTS))


def test_words_for_nobody_link_nobody():
    with_blanks = risk("her - mum F", ("sis - mum F", ILL), ("stranger - - F", ILL))

    with_words = risk(
        ("her unknown mum F", {"twin_id": "no"}),
        ("sis unknown mum F", ILL | {"twin_id": "no"}),
        ("stranger unknown -1 F", ILL),
    )

    assert with_words == same_as(with_blanks)


def test_a_relatives_ashkenazi_descent_passes_up_to_her_founders():
    ashkenazi = ILL | {"ashkenazi": "yes"}

    with_parents = risk("her - mum F", ("mum a b F", ashkenazi))

    assert with_parents == same_as(risk("her - mum F", ("mum - - F", ashkenazi)))
    assert with_parents > 1.1 * risk("her - mum F", ("mum a b F", ILL))


CANRISK = """##CanRisk 2.0
##menarche=12
##Parity=0
##mht_use=N
##height=172
##birads=c
##alcohol=10
##PRS_BC=alpha=0.45,zscore=1.0
##FamID Name Target IndivID FathID MothID Sex MZtwin Dead Age Yob BC1 BC2 OC PRO PAN Ashkn BRCA1 BRCA2 ATM
f a 0 mum 0 0 F 0 1 60 1950 42 0 AU 0 0 1 S:N 0:0 0:0
f b 1 her dad mum F 0 0 45 1980 0 0 0 0 0 0 0:0 T:N 0:0
f c 0 dad 0 0 M 0 0 0 0 0 0 0 0 0 0 0:0 0:0 0:0
""".replace(" ", "\t").replace("CanRisk\t", "CanRisk ")
CANRISK_MEMBERS = (
    ("her dad mum F", {"brca2_test": "true_negative"}),
    ("mum - - F", ILL | {"ovarian_cancer_age": "unknown", "brca1_test": "negative"}),
)


def test_a_canrisk_file_is_a_cohort_with_its_pedigrees(tmp_path):
    (tmp_path / "family.txt").write_text(CANRISK)
    polygenic_sd = 0.45 * 1.53**0.5
    by_columns = risk(
        *CANRISK_MEMBERS,
        ashkenazi="yes",
        age_menarche=12,
        age_first_birth="nulliparous",
        height=1.72,
        density_birads=3,
        polygenic_relative_risk=np.exp(polygenic_sd - polygenic_sd**2 / 2),
    )

    results = score(tmp_path / "family.txt", "tyrer-cuzick", horizons=10, engine="local")

    assert results.scores.person_id.item() == "f:her"
    assert results.scores.absolute_risk.item() == same_as(by_columns)
    assert "not used: alcohol" in " ".join(results.notes)


def test_a_folder_of_canrisk_files_may_be_just_the_pedigrees(tmp_path):
    (tmp_path / "family.txt").write_text(CANRISK)

    results = woman(tmp_path)

    assert results.scores.absolute_risk.item() == same_as(risk(*CANRISK_MEMBERS, ashkenazi="yes"))
    assert "risk factors in the CanRisk headers were not used" in " ".join(results.notes)


def test_a_canrisk_line_that_lacks_a_field_fails_the_job(tmp_path):
    (tmp_path / "family.txt").write_text(CANRISK.replace("1980\t", ""))

    with pytest.raises(RiskSparkError, match="line 11 has 19 fields"):
        woman(tmp_path)


def test_the_minnesota_families_are_scored_or_rejected_with_true_reasons(shared):
    study = pd.read_csv(shared / "reference" / "cohorts" / "minnbreast.csv.gz")
    breast_cancer = study.cancer.map({0: "no", 1: "yes"}).where(study.sex == "F").fillna("unknown")
    table = pd.DataFrame(
        {
            "family_id": study.famid,
            "person_id": study.id,
            "father_id": study.fatherid,
            "mother_id": study.motherid,
            "age": study.endage,
            "sex": study.sex,
            "breast_cancer": breast_cancer,
            "breast_cancer_age": study.endage.where(breast_cancer == "yes"),
        }
    )
    women = table.loc[table.sex == "F", ["person_id", "family_id"]].assign(entry_age=35)
    affected_by_entry = table[(table.breast_cancer == "yes") & ~(table.age > 35)]

    results = score(women, "tyrer-cuzick", pedigrees=table, engine="local")

    assert len(results.scores) == 12_771
    assert len(results.rejected) == 47
    assert sorted(results.rejected.person_id.astype(int)) == sorted(affected_by_entry.person_id)
    assert results.rejected.reason.str.startswith("she has had breast cancer by entry").all()
    assert results.scores.absolute_risk.min() > 0
    assert results.scores.absolute_risk.mean() > results.scores.average_risk.mean()
