"""Reading family trees: joining, faults, what was known at entry, questionnaires and CanRisk files."""

import numpy as np
import pandas as pd
import pytest
from support import assert_same_numbers, family, pandas, reasons, score, validate, woman

import riskspark
from riskspark import RiskSparkError

ILL, WELL = {"breast_cancer_age": 42, "age": 60}, {"age": 70}
PARENTS = ("dad - - M", ("mum - - F", ILL))


def risk(*members, **keys):
    results = woman(family(*members) if members else None, **keys)
    assert not reasons(results)
    return pytest.approx(results.scores.absolute_risk.item(), rel=1e-12)


def at_entry(*members, **keys):
    return risk(
        *members, job=lambda *a, **k: validate(*a, **k, analyses="accuracy"), follow_up=9, event=1, **keys
    )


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
        ("her a b F", {"brca1_test": "positive"}),
        *((f"{p} - - -", {"brca1_test": "true_negative"}) for p in "ab"),
    ],
}


def test_a_broken_pedigree_rejects_that_family_with_the_reason(engine):
    families = [family(*members, family_id=name) for name, members in BROKEN.items()]
    table = pd.concat(
        each.astype(object) for each in [*families, family("her dad mum F", *PARENTS, family_id="sound")]
    )
    people = pd.DataFrame({"person_id": [*BROKEN, "sound"], "pedigree_id": "her", "entry_age": 45})
    results = score(people.assign(family_id=people.person_id), "tyrer-cuzick", pedigrees=table, engine=engine)
    assert pandas(results.scores).person_id.tolist() == ["sound"]
    assert {name: name in reason for name, reason in reasons(results).items()} == dict.fromkeys(BROKEN, True)
    said = pandas(results.rejected).set_index("person_id")
    assert said.loc["out of range", ["column", "value"]].tolist() == ["pedigrees.age", "mum: 250"]
    assert said.loc["a mother is male", "value"] == "mum"


@pytest.mark.spark
def test_both_engines_join_families_alike_whatever_the_ids_types(spark, tmp_path, set_limits):
    women, relatives = riskspark.simulate_families(700)
    women = women.assign(family_id=women.family_id.where(women.index > 1))  # floats, for the blanks
    relatives.sample(frac=1, random_state=1).rename(columns={"sex": "Sex"}).to_csv(
        tmp_path / "trees.csv", index=False
    )
    keys = {
        "pedigrees": {"path": tmp_path / "trees.csv", "columns": {"sex": "Sex"}},
        "analyses": "discrimination",
    }
    on_spark = validate(spark.createDataFrame(women).repartition(3), ["tyrer-cuzick", "claus"], **keys)
    set_limits(batch_relatives=1000)
    local = validate(women, ["tyrer-cuzick", "claus"], **keys)
    assert_same_numbers(on_spark, local)
    assert on_spark.notes == local.notes
    assert f"{(relatives.family_id < 3).sum()} people have no family_id, or one that nobody" in " ".join(
        local.notes
    )
    assert "With no pedigree, the family history was taken as unknown: 2 of the scored rows." in local.notes


def test_the_order_of_rows_and_the_names_of_relatives_change_no_bit():
    women, relatives = riskspark.simulate_families(300)
    renamed = relatives.replace({"mother": "a", "sister 1": "z"})[::-1]
    scores = [
        score(women, "tyrer-cuzick", pedigrees=table).scores.absolute_risk for table in (relatives, renamed)
    ]
    assert scores[0].equals(scores[1])


def test_one_family_may_hold_many_members_of_the_cohort():
    table = family(("a dad mum F", WELL), ("b dad mum F", WELL), *PARENTS)
    both = score(
        pd.DataFrame({"person_id": ["a", "b"], "family_id": "f", "entry_age": 45}),
        "tyrer-cuzick",
        pedigrees=table,
        horizons=10,
    )
    assert both.scores.absolute_risk.tolist() == [risk("her dad mum F", ("sis dad mum F", WELL), *PARENTS)] * 2


def test_a_blank_or_unlisted_parent_is_an_unknown_founder():
    whole = risk("her dad mum F", ("sis dad mum F", ILL), *PARENTS)
    for father in ("-", "dad", "0"):
        assert risk(f"her {father} mum F", (f"sis {father} mum F", ILL), PARENTS[1]).expected == whole
    assert risk("her 0 mum F", ("sis 0 mum F", ILL), "0 - - M", PARENTS[1]).expected == whole
    half = risk("her dad mum F", ("sis other mum F", ILL), *PARENTS)
    assert risk("her dad mum F", *PARENTS).expected < half.expected < whole.expected


def test_her_own_later_diagnosis_does_not_leak():
    clean = at_entry(("her dad mum F", {"ovarian_cancer_age": None}), *PARENTS)
    for later in (
        {"breast_cancer_age": 54},
        {"breast_cancer_age": 45},
        {"breast_cancer": "yes"},
        {"ovarian_cancer_age": 50},
    ):
        assert (
            at_entry(("her dad mum F", {"age": 70, "ovarian_cancer_age": None} | later), *PARENTS).expected
            == clean
        )
    assert at_entry(("her dad mum F", {"ovarian_cancer_age": 40}), *PARENTS).expected > 1.3 * clean.expected


@pytest.mark.parametrize(
    ("hers", "sisters", "cohort"),
    [
        ({}, {"birth_date": "1950-01-01", "breast_cancer_age": 53}, {"entry_date": "2000-01-01"}),
        ({}, {"birth_date": "1950-01-01", "breast_cancer_date": "2000-02-01"}, {"entry_date": "2000-01-01"}),
        ({}, {"breast_cancer_age": 54, "breast_cancer_date": "2004-01-01"}, {"entry_date": "2000-01-01"}),
        ({"birth_year": 1955}, {"birth_year": 1950, "breast_cancer_age": 50}, {}),
        (
            {},
            {"birth_date": "1950-01-01", "brca1_test": "positive", "test_date": "2001-01-01"},
            {"entry_date": "2000-01-01"},
        ),
    ],
)
def test_with_dates_what_happened_to_a_relative_after_entry_does_not_leak(hers, sisters, cohort):
    then = at_entry("her dad mum F", ("sis dad mum F", {"age": 50}), *PARENTS).expected
    now = at_entry(
        ("her dad mum F", hers), ("sis dad mum F", {"age": 66} | sisters), *PARENTS, **cohort
    ).expected
    assert now == pytest.approx(then, rel=1e-4)


def test_an_earlier_diagnosis_counts_and_an_undated_one_is_noted():
    dated = ("mum - - F", {"birth_date": "1930-01-01", "breast_cancer_date": "1972-01-01"})
    assert at_entry("her - mum F", dated, entry_date="2000-01-01").expected == pytest.approx(
        risk("her dad mum F", *PARENTS).expected, rel=0.01
    )
    results = woman(family("her dad mum F", *PARENTS), job=validate, follow_up=1, event=0)
    assert any("had no date, and was taken as known at entry" in note for note in results.notes)


def test_a_questionnaire_is_a_small_pedigree():
    tree = risk(
        "her dad mum F", ("s1 dad mum F", {"age": 50}), ("s2 dad mum F", {"breast_cancer_age": 38}), *PARENTS
    )
    answers = {
        "mother_breast_cancer_age": 42,
        "sister1_age": 50,
        "sister1_breast_cancer": "no",
        "sister2_breast_cancer_age": 38,
    }
    assert risk(**answers, sister3_breast_cancer_age=None).expected == tree
    assert "mother_breast_cancer_age: out of range" in reasons(woman(mother_breast_cancer_age=1975))["her"]


def test_what_goes_unused_is_noted():
    table = family("her dad mum F", ("dad - - M", ILL), ("stray - - F", ILL | {"ovarian_age": 3}))
    notes = " ".join(woman(table, age_at_menarche=12).notes)
    for said in (
        "Cancer in a man",
        "no link to her",
        "A parent with no row",
        "not used: ovarian_age",
        "does not read age_at_menarche",
    ):
        assert said in notes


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
    with pytest.raises(RiskSparkError, match=message):
        woman(**{"pedigrees": family("her - - F")} | keys)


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


def test_a_canrisk_file_is_a_cohort_with_its_pedigrees_or_just_pedigrees(tmp_path):
    (tmp_path / "family.txt").write_text(CANRISK)
    mother = ("mum - - F", ILL | {"ovarian_cancer_age": "unknown", "brca1_test": "negative"})
    members, sd = (("her dad mum F", {"brca2_test": "true_negative"}), mother), 0.45 * 1.53**0.5
    factors = {"age_menarche": 12, "age_first_birth": "nulliparous", "height": 1.72, "density_birads": 3}
    results = score(tmp_path / "family.txt", "tyrer-cuzick", horizons=10, engine="local")
    assert results.scores.person_id.item() == "f:her" and "not used: alcohol" in " ".join(results.notes)
    assert results.scores.absolute_risk.item() == risk(
        *members, ashkenazi="yes", polygenic_relative_risk=np.exp(sd - sd**2 / 2), **factors
    )
    assert woman(tmp_path).scores.absolute_risk.item() == risk(*members, ashkenazi="yes")
    (tmp_path / "family.txt").write_text(CANRISK.replace("1980\t", ""))
    with pytest.raises(RiskSparkError, match="line 11 has 19 fields"):
        woman(tmp_path)


def test_the_minnesota_families_are_scored_or_rejected_with_true_reasons(shared):
    raw = pd.read_csv(shared / "reference" / "cohorts" / "minnbreast.csv.gz")
    names = {
        "famid": "family_id",
        "id": "person_id",
        "fatherid": "father_id",
        "motherid": "mother_id",
        "endage": "age",
    }
    table = raw.rename(columns=names)[[*names.values(), "sex"]]
    table["breast_cancer"] = raw.cancer.map({0: "no", 1: "yes"}).where(raw.sex == "F").fillna("unknown")
    table["breast_cancer_age"] = raw.endage.where(table.breast_cancer == "yes")
    women = table[table.sex == "F"].assign(entry_age=35)[["person_id", "family_id", "entry_age"]]
    results = score(women, "tyrer-cuzick", pedigrees=table, engine="local")
    too_early = table[(table.breast_cancer == "yes") & ~(table.age > 35)]
    assert sorted(results.rejected.person_id.astype(int)) == sorted(too_early.person_id)
    assert results.rejected.reason.str.startswith("she has had breast cancer by entry").all()
    assert (len(results.scores), len(results.rejected)) == (12_771, 47)
    risks = results.scores
    assert risks.absolute_risk.min() > 0 and risks.absolute_risk.mean() > risks.average_risk.mean()


def test_ids_that_pandas_wrote_as_floats_still_link(tmp_path):
    table = family("1 2 3 F", "2 - - M", ("3 - - F", ILL)).astype({"father_id": float, "mother_id": float})
    table.assign(family_id=7).to_csv(tmp_path / "trees.csv", index=False)
    found = woman(tmp_path / "trees.csv", pedigree_id=1, family_id="7.0").scores.absolute_risk.item()
    assert found == risk("her dad mum F", *PARENTS)


def test_words_for_nobody_link_nobody():
    plain = risk("her - mum F", ("sis - mum F", ILL), ("stranger - - F", ILL))
    worded = [("her unknown mum F", {"twin_id": "no"}), ("sis unknown mum F", ILL | {"twin_id": "no"})]
    assert risk(*worded, ("stranger unknown -1 F", ILL)).expected == plain
    assert risk(mother_breast_cancer="unknown", mother_breast_cancer_age="unknown").expected == risk()


def test_her_own_answers_in_the_cohort_are_looked_back_on_too():
    day = {"entry_date": "2000-01-01"}
    clean, tested = at_entry(**day), {"brca1_test": "positive"}
    assert at_entry(**day, **tested, test_date="2006-01-01").expected == clean
    assert at_entry(("her - - F", tested | {"test_date": "2006-01-01"}), **day, **tested).expected == clean
    assert at_entry(**day, ovarian_cancer_age=45).expected == at_entry(**day, ovarian_cancer_age=None)
    assert (
        at_entry(
            ("her - - F", {"birth_year": 1955}), ("girl - her F", {"birth_year": 2005, "breast_cancer": "yes"})
        ).expected
        == clean
    )
    assert "entry_date: not a date" in reasons(woman(entry_date="01/02/2000"))["her"]


def test_a_relatives_ashkenazi_descent_passes_up_to_her_founders():
    jewish = ILL | {"ashkenazi": "yes"}
    assert risk("her - mum F", ("mum a b F", jewish)).expected == risk("her - mum F", ("mum - - F", jewish))
    assert (
        risk("her - mum F", ("mum a b F", jewish)).expected
        > 1.1 * risk("her - mum F", ("mum a b F", ILL)).expected
    )
