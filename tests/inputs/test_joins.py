"""Joins of related tables whose ids are written otherwise than the cohort's. All of the data are simulated."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from support import cohort, one, pandas, score

import riskspark
from riskspark import RiskSparkError

AS_IF_NO_FAMILY = 0.01568055
WITH_HER_MOTHER = 0.03853262
RATES = {"site": ["a", "b"], "start_age": [0, 0], "end_age": [130, 130], "hazard": [0.01, 0.03]}


def trees(family_ids):
    """Return for each family a woman of 40, whose id in it is 1, and her mother, who had cancer at 38."""
    pair = {"person_id": [1, 2], "father_id": 0, "mother_id": [2, 0], "sex": 2, "age": [40, 60]}
    members = pd.DataFrame(pair | {"breast_cancer_age": [None, 38]})
    return pd.DataFrame({"family_id": family_ids}).merge(members, how="cross")


def with_trees(in_cohort, in_table, pedigrees=None, **keys):
    women = cohort(family_id=list(in_cohort), entry_age=40, pedigree_id=1)
    table = {"data": trees(list(in_table)), **(pedigrees or {})}
    return riskspark.score(women, "tyrer-cuzick", pedigrees=table, horizons=10, **keys)


def lost_rows(results):
    return one(pandas(results.warnings), check="rows_not_joined").message


@pytest.mark.parametrize(
    "in_table",
    [[Decimal("0E-10"), Decimal("100000.0000000000")], ["0", "1e+05"], [0.0, 1e5], ["0E-10", "100000.00"]],
)
def test_a_number_joins_whatever_its_type_or_notation(in_table):
    results = with_trees([0, 100000], in_table)

    assert list(results.scores.absolute_risk) == pytest.approx([WITH_HER_MOTHER] * 2, rel=1e-5)
    assert results.warnings.empty


@pytest.mark.parametrize(("ours", "theirs"), [("0203", "203"), ("203", "00203"), ("F07", "f7"), ("9", "'9")])
def test_ids_that_only_look_alike_stop_the_job_with_both_spellings(ours, theirs):
    with pytest.raises(RiskSparkError, match=r"pedigrees\.exact_values: \[family_id\]") as refusal:
        with_trees([ours, "1203"], [theirs, "1203"])

    assert str(refusal.value).count(f"{ours!r} in the input is {theirs!r} there") == 1


def test_ids_that_look_alike_are_different_if_the_job_says_so_or_both_tables_have_both():
    shared = list(map(str, range(1, 40)))
    stated = with_trees(["0203", *shared], ["203", *shared], {"exact_values": "family_id"})
    both = with_trees(["0203", "203"], ["0203", "203"])

    assert stated.scores.absolute_risk[0] == pytest.approx(AS_IF_NO_FAMILY, rel=1e-5)
    assert list(both.scores.absolute_risk) == pytest.approx([WITH_HER_MOTHER] * 2, rel=1e-5)
    assert stated.warnings.empty
    assert both.warnings.empty


def test_a_few_lost_families_are_a_warning(engine):
    shared = list(map(str, range(1000, 1200)))
    in_table = [*shared, "203", "01000", "77", None]

    results = with_trees([*shared, "0203", "88", None], in_table, engine=engine)

    assert lost_rows(results).startswith("For 2 of the input's values of family_id")
    assert "'0203' in the input is '203' there" in lost_rows(results)
    assert "In the pedigrees, 8 people have no family_id" in " ".join(results.notes)


def test_min_cell_count_hides_the_count_and_the_ids():
    message = lost_rows(with_trees(["0203", "1"], ["203", "1"], max_rejected=1, min_cell_count=5))

    assert "fewer than 5" in message
    assert "'0###' in the input is '###' there" in message


@pytest.mark.parametrize(
    ("in_table", "example"),
    [
        ([f"F{key}" for key in range(100, 200)], "F100"),
        ([*range(100, 190), *range(890, 900)], "890"),
        ([*range(100, 190), *(f"F{key}" for key in range(190, 900))], "F190"),
    ],
    ids=["none joins", "as many on both sides", "another form"],
)
def test_a_real_share_of_lost_families_is_a_warning(in_table, example):
    message = lost_rows(with_trees(map(str, range(100, 200)), map(str, in_table)))

    assert f"not in the input, such as '{example}'" in message


@pytest.mark.parametrize("in_table", [range(1, 2000), range(100, 120), range(102, 202), range(120, 900)])
def test_a_table_of_more_or_fewer_families_is_sound(in_table):
    assert with_trees(range(100, 200), in_table).warnings.empty


def test_rows_under_a_missing_code_are_no_family():
    results = with_trees([-9, 5], [-9, 5], {"missing": {"family_id": -9}})

    assert list(results.scores.absolute_risk) == pytest.approx([AS_IF_NO_FAMILY, WITH_HER_MOTHER], rel=1e-5)


def test_measurements_are_checked_too():
    people = cohort(person_id=["01", "02"], site="a")
    model = {"type": "rates", "rates": RATES, "by": "site"}
    measured = pd.DataFrame({"person_id": [1, 2], "time": 1, "site": "b"})

    with pytest.raises(RiskSparkError, match=r"'01' in the input is '1' there.*measurements\.exact_values"):
        score(people, model, landmarks=2, measurements=measured, max_rejected=0.01)


def test_diagnoses_are_checked_too():
    days = np.tile(["2010-01-01", "2011-01-01"], 2)
    exams = pd.DataFrame({"person_id": ["01", "01", "02", "02"], "exam_date": days, "positive": 1, "age": 50})
    diagnoses = pd.DataFrame({"person_id": [2], "date": "2011-02-01", "type": "dcis"})

    with pytest.raises(RiskSparkError, match=r"'02' in the input is '2' there.*diagnoses\.exact_values"):
        riskspark.screening(exams, {"formula": "1"}, diagnoses=diagnoses, end_of_follow_up="2015-01-01")
