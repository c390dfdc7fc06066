"""The Gail model, against NCI's R package BCRA."""

import pandas as pd
import pytest
from support import cohort, reasons, score

from riskspark import RiskSparkError
from riskspark.models.bcrat.answers import RACES

NCI = {
    "ID": 1,
    "T1": 35,
    "T2": 40,
    "N_Biop": 4,
    "HypPlas": 99,
    "AgeMen": 11,
    "Age1st": 98,
    "N_Rels": 0,
    "Race": 4,
}
READABLE = {
    "person_id": 1,
    "entry_age": 35,
    "race": "white",
    "biopsies": "2+",
    "atypical_hyperplasia": "unknown",
    "age_menarche": 11,
    "age_first_birth": "nulliparous",
    "affected_relatives": 0,
}


@pytest.mark.parametrize("name", ["expected_example.csv", "expected_grid.csv"])
def test_bcrat_equals_bcra(shared, name):
    reference = pd.read_csv(shared / "reference" / "bcrat" / name)
    accepted = reference[reference.error == 0]
    refused = reference[reference.error == 1]

    results = score(reference, "bcrat", horizons="exit")

    scores = results.scores
    assert set(results.rejected.person_id) == set(refused.ID.astype(str))
    assert scores.absolute_risk.tolist() == pytest.approx((accepted.abs_risk_pct / 100).tolist(), rel=1e-10)
    assert scores.average_risk.tolist() == pytest.approx((accepted.avg_risk_pct / 100).tolist(), rel=1e-10)


@pytest.mark.parametrize("woman", [NCI, READABLE])
def test_bcrat_gives_bcras_risk_for_its_example_woman_18(woman):
    scores = score(pd.DataFrame([woman]), "bcrat").scores.iloc[0]

    assert scores.absolute_risk == pytest.approx(0.0102298019252, rel=1e-10)
    assert scores.average_risk == pytest.approx(0.00281411653747, rel=1e-10)


def test_readable_values_mean_what_ncis_codes_do():
    readable_rows = [
        ("Hispanic US-born", "", "no", "", "None", "NA"),
        ("BLACK", "1", "Yes", "12", "unknown", "2+"),
        ("", "none", "no", "14.5", "31", "1"),
    ]
    coded_rows = [
        (3, 99, 99, 99, 98, 99),
        (2, 1, 1, 12, 99, 2),
        (4, 0, 99, 14.5, 31, 1),
    ]
    for code, race in enumerate(RACES, start=1):
        readable_rows.append((race, "2", "no", "11", "27", "2"))
        coded_rows.append((code, 2, 0, 11, 27, 2))
    readable = pd.DataFrame(readable_rows, columns=list(READABLE)[2:])
    coded = pd.DataFrame(coded_rows, columns=["Race", "N_Biop", "HypPlas", "AgeMen", "Age1st", "N_Rels"])

    readable_risks = score(cohort(**readable), "bcrat").scores.absolute_risk.tolist()
    coded_risks = score(cohort(**coded), "bcrat").scores.absolute_risk.tolist()

    assert len(coded_risks) == len(coded_rows)
    assert readable_risks == coded_risks


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"N_Biop": -1}, "N_Biop: not a count"),
        ({"N_Biop": 0.5}, "N_Biop: not a count"),
        ({"N_Rels": 100}, "N_Rels: not a count"),
        ({"HypPlas": None}, "HypPlas: missing"),
        ({"N_Biop": 0, "HypPlas": 0}, "HypPlas: NCI's layout needs 99"),
        ({"N_Biop": 0, "HypPlas": 1}, "HypPlas: hyperplasia without a biopsy"),
        ({"AgeMen": 99, "Age1st": 0}, "Age1st: not an age at first birth"),
        ({"Age1st": 36}, "Age1st: first birth is after entry"),
        ({"Race": 12}, "Race: not a known value"),
        ({"T1": 19.5}, "T1: the entry age is outside the ages of bcrat (20 to 90)"),
        ({"T2": 90.1}, "T2: the horizon exit ends beyond the ages of bcrat (20 to 90)"),
    ],
)
def test_bcrat_rejects_with_the_column_and_the_reason(change, reason):
    results = score(pd.DataFrame([NCI | change]), "bcrat", horizons="exit")

    assert reasons(results)["1"].startswith(reason)
    assert results.scores.empty


def test_a_constant_stands_in_for_a_question_that_was_not_asked():
    woman = pd.DataFrame([READABLE])
    with pytest.raises(RiskSparkError, match="race, or Race"):
        score(woman.drop(columns="race"), "bcrat")
    filled = score(woman.drop(columns="race"), "bcrat", constants={"race": "white"})
    assert filled.scores.absolute_risk.item() == score(woman, "bcrat").scores.absolute_risk.item()


def test_the_notes_count_unknown_answers_among_the_scored():
    women = pd.DataFrame(
        [NCI | {"ID": 1, "N_Rels": 99}, NCI | {"ID": 2, "N_Rels": 99, "T1": 5}, NCI | {"ID": 3}]
    )
    assert score(women, "bcrat").notes == [
        "BCRAT took an unknown N_Rels as the lowest-risk answer: 1 of the scored rows."
    ]
