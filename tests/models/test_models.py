import math

import numpy as np
import pandas as pd
import pytest
from support import cohort, flat, oe, one, reasons, score, validate

import riskspark
from riskspark import Hazards, RiskSparkError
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
    results = score(reference, "bcrat", horizons="exit")
    good = reference[reference.error == 0]
    assert set(results.rejected.person_id) == set(reference.ID[reference.error == 1].astype(str))
    assert results.scores.absolute_risk.tolist() == pytest.approx((good.abs_risk_pct / 100).tolist(), rel=1e-10)
    assert results.scores.average_risk.tolist() == pytest.approx((good.avg_risk_pct / 100).tolist(), rel=1e-10)


@pytest.mark.parametrize("woman", [NCI, READABLE])
def test_bcrat_gives_bcras_risk_for_its_example_woman_18(woman):
    found = score(pd.DataFrame([woman]), "bcrat").scores.iloc[0]
    assert (found.absolute_risk, found.average_risk) == pytest.approx(
        (0.0102298019252, 0.00281411653747), rel=1e-10
    )


def test_readable_values_mean_what_ncis_codes_do():
    answers = [
        (("Hispanic US-born", "", "no", "", "None", "NA"), (3, 99, 99, 99, 98, 99)),
        (("BLACK", "1", "Yes", "12", "unknown", "2+"), (2, 1, 1, 12, 99, 2)),
        (("", "none", "no", "14.5", "31", "1"), (4, 0, 99, 14.5, 31, 1)),
        *(((race, "2", "no", "11", "27", "2"), (code, 2, 0, 11, 27, 2)) for code, race in enumerate(RACES, 1)),
    ]
    names = (list(READABLE)[2:], ["Race", "N_Biop", "HypPlas", "AgeMen", "Age1st", "N_Rels"])
    tables = (
        pd.DataFrame(rows, columns=its) for rows, its in zip(zip(*answers, strict=True), names, strict=True)
    )
    readable, coded = (score(cohort(**table), "bcrat").scores.absolute_risk.tolist() for table in tables)
    assert readable == coded and len(coded) == len(answers)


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
    assert reasons(results)["1"].startswith(reason) and results.scores.empty


def test_a_constant_stands_in_for_a_question_that_was_not_asked():
    woman = pd.DataFrame([READABLE])
    with pytest.raises(RiskSparkError, match="race, or Race"):
        score(woman.drop(columns="race"), "bcrat")
    filled = score(woman.drop(columns="race"), "bcrat", constants={"race": "white"})
    assert filled.scores.absolute_risk.item() == score(woman, "bcrat").scores.absolute_risk.item()


def test_scores_have_each_kind_of_horizon_in_closed_form():
    scores = score(cohort(exit_age=[52.5]), flat(0.01, 0.03), horizons=[5, "age:90", "exit"]).scores
    years = np.array([5, 40, 2.5])
    assert scores.horizon.tolist() == ["5", "age:90", "exit"]
    closed_form = {
        "end_age": 50 + years,
        "absolute_risk": 0.25 * (1 - np.exp(-0.04 * years)),
        "pure_risk": 1 - np.exp(-0.01 * years),
        "cumulative_hazard": 0.01 * years,
        "competing_absolute_risk": 0.75 * (1 - np.exp(-0.04 * years)),
        "competing_cumulative_hazard": 0.03 * years,
    }
    for column, values in closed_form.items():
        assert scores[column].tolist() == pytest.approx(values, rel=1e-13)


def test_relative_risk_comes_from_coefficients_and_a_column():
    people = cohort(
        x=[0.5, 1, 1, 1, None], smoker=["Never", "current", "former", "never", "never"], rr=[2, 1, 1, -1, 1]
    )
    model = flat(coefficients={"x": 0.3, "smoker": {"never": 0, "current": 0.7}}, relative_risk="rr")
    results = score(people, model)
    assert results.scores.cumulative_hazard.tolist() == pytest.approx([0.1 * math.exp(0.15), 0.05 * math.e])
    assert reasons(results) == {
        "3": "smoker: not a known value: write one of never, current",
        "4": "rr: out of range: must be at least 0",
        "5": "x: missing: fill it in",
    }


def test_strata_may_have_their_own_bands_and_age_ranges():
    rates = pd.DataFrame(
        [("f", 1, 40, 52, 0.01), ("f", 1, 52, 80, 0.02), ("m", 1, 45, 54, 0.03), ("m", 2, 0, None, 0.04)],
        columns=["sex", "region", "start_age", "end_age", "hazard"],
    )
    people = cohort(sex=list("fmmmfx"), region=[1.0, 1, 1, 2, 2, 1], entry_age=[50, 49, 50, 50, 50, 50])
    results = score(people, {"type": "rates", "rates": rates[::-1], "by": ["sex", "region"]})
    assert results.scores.cumulative_hazard.tolist() == pytest.approx([0.08, 0.15, 0.2])
    assert results.scores.absolute_risk.tolist() == pytest.approx(results.scores.pure_risk.tolist())
    found = reasons(results)
    assert "beyond the ages of rates (45 to 54)" in found["3"]
    assert "no rows for this combination" in found["5"]
    assert found["6"] == "sex: not a known value: write one of f, m"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("start_age,end_age,hazard\n50,54,0.1\n55,59,0.1", "ages 54 to 55 without a rate"),
        ("sex,start_age,end_age,hazard\nf,50,60,0.1\nm,50,60,0.1", r"both cover age 50.*`by` \(sex\)"),
        ("start_age,end_age,hazard\n50,60,221.1", "row 1: hazard is 221.1; give hazards per person-year"),
        ("start_age,end_age,hazard\n50,60,", "row 1: hazard is empty"),
        ("start_age,end_age,hazard\n50,60,-0.1", "0 or more"),
        ("start_age,end_age,hazard\n50,50,0.1", "above start_age"),
        ("start_age,end_age,hazards\n50,60,0.1", "no column 'hazard'. Did you mean 'hazards'"),
        ("start_age,end_age,hazard,mortality\n50,60,0.1,0.1", "name it competing_hazard"),
        ("start_age,end_age,hazard\n50,60", "row 1 has 2 fields"),
        ("start_age,end_age,hazard\n", "has no rows"),
    ],
)
def test_a_wrong_rates_table_is_refused(tmp_path, text, message):
    (tmp_path / "rates.csv").write_text(text)
    with pytest.raises(RiskSparkError, match=message):
        score(cohort(x=[1]), {"type": "rates", "rates": tmp_path / "rates.csv"})


def test_precomputed_risks_pass_through_and_percentages_do_not():
    model = {"type": "precomputed", "risk": {5: "five", "age:90": "life"}}
    results = score(cohort(five=[0.02, 2.0], life=[0.1, 0.1]), model, horizons=[5.0, "age:90"])
    assert results.scores.absolute_risk.tolist() == [0.02, 0.1] and results.scores.pure_risk.isna().all()
    assert "write risks as probabilities" in reasons(results)["2"]


class Smokers(riskspark.Model):
    """Smoking doubles the hazard from age 60, and raises mortality at every age."""

    columns = ("smoker",)

    def hazards(self, people):
        smoker = people.category("smoker", ["no", "yes"])
        return Hazards(
            [40, 60, 100],
            [0.01, 0.02],
            [0.0, 0.01],
            relative=np.column_stack([np.ones(len(people)), 1 + smoker]),
            competing_relative=1 + 2 * smoker,
        )


def test_a_users_own_model_scores_and_validates(engine):
    people = cohort(entry_age=58.0, smoker=["no", "yes", "?"], follow_up=4.0, event=[0, 1, 0])
    results = validate(people, Smokers(), engine=engine)
    assert oe(results, model="Smokers").expected.item() == pytest.approx(0.06 + 0.10)
    assert oe(results, cause="competing").expected.item() == pytest.approx(0.02 + 0.06)
    assert list(reasons(results)) == ["3"]


class Returning(riskspark.Model):
    columns = ("x",)

    def __init__(self, make):
        self.make = make

    def hazards(self, people):
        return self.make(people)


def test_hazards_that_do_not_factor_take_a_stratum_each():
    def each(people):
        return Hazards([0, 52, 99], np.outer(people.number("x"), [1, 2]), stratum=np.arange(len(people)))

    results = score(cohort(x=[0.01, None, 0.02]), Returning(each))
    assert results.scores.cumulative_hazard.tolist() == pytest.approx([0.08, 0.16])
    assert list(reasons(results)) == ["2"]


def test_a_row_with_no_valid_hazard_is_rejected():
    model = Returning(lambda people: Hazards([0, 99], [0.1], relative=np.log(people.number("x"))))
    results = score(cohort(x=[2, 0.5, -1, 0]), model)
    assert list(reasons(results)) == ["2", "3", "4"]
    assert one(results.scores).cumulative_hazard == pytest.approx(0.5 * math.log(2))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda people: 0.1, "must return riskspark.Hazards"),
        (lambda people: people.number("y"), "without declaring it"),
        (lambda people: Hazards([0, 50, 99], [0.1]), "3 ages make 2 bands"),
        (lambda people: Hazards([50, 0], [0.1]), "ages must increase"),
        (lambda people: Hazards([0, 99], [-0.1]), "negative"),
        (lambda people: Hazards([0, 99], [[0.1], [0.2]]), "stratum is needed"),
        (lambda people: Hazards([0, 9, 50, 99], [0.1, np.nan, 0.1]), "NaN inside"),
        (lambda people: Hazards([0, 99], [0.1], relative=[1, 2]), "3 people"),
        (lambda people: Hazards([0, 9, 50, 99], [0.1] * 3, relative=np.ones((3, 2))), "give period"),
    ],
)
def test_a_model_that_breaks_the_interface_is_told_how(make, message):
    with pytest.raises(RiskSparkError, match=message):
        score(cohort(x=[1, 2, 3], y=1), Returning(make))


def test_the_notes_count_unknown_answers_among_the_scored():
    women = pd.DataFrame(
        [NCI | {"ID": 1, "N_Rels": 99}, NCI | {"ID": 2, "N_Rels": 99, "T1": 5}, NCI | {"ID": 3}]
    )
    assert score(women, "bcrat").notes == [
        "BCRAT took an unknown N_Rels as the lowest-risk answer: 1 of the scored rows."
    ]


def test_the_notes_point_out_suspect_rates():
    model = flat(2.5, None)
    model["rates"]["other_cause"] = 0.01
    notes = "\n".join(score(cohort(x=[1, 2]), model).notes)
    assert "check its units: 2 of" in notes and "no competing_hazard" in notes and "other_cause" in notes


def test_categories_that_differ_only_in_case_are_refused():
    with pytest.raises(RiskSparkError, match="'A' is listed twice"):
        score(cohort(x=["a"]), flat(coefficients={"x": {"a": 0, "A": 1}}))
