"""The model types `rates` and `precomputed`, against closed forms."""

import math

import numpy as np
import pandas as pd
import pytest
from support import cohort, flat, reasons, score

from riskspark import RiskSparkError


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
    rejected = reasons(results)
    assert "beyond the ages of rates (45 to 54)" in rejected["3"]
    assert "no rows for this combination" in rejected["5"]
    assert rejected["6"] == "sex: not a known value: write one of f, m"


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
    assert results.scores.absolute_risk.tolist() == [0.02, 0.1]
    assert results.scores.pure_risk.isna().all()
    assert "write risks as probabilities" in reasons(results)["2"]


def test_the_notes_point_out_suspect_rates():
    model = flat(2.5, None)
    model["rates"]["other_cause"] = 0.01
    notes = "\n".join(score(cohort(x=[1, 2]), model).notes)

    assert "check its units: 2 of" in notes
    assert "no competing_hazard" in notes
    assert "other_cause" in notes


def test_categories_that_differ_only_in_case_are_refused():
    with pytest.raises(RiskSparkError, match="'A' is listed twice"):
        score(cohort(x=["a"]), flat(coefficients={"x": {"a": 0, "A": 1}}))
