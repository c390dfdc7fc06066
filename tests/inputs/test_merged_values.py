"""Codes that differ by letter case or by a leading zero. All of the data are simulated."""

import numpy as np
import pandas as pd
import pytest
from support import cohort, estimates, fit, flat, oe, one, pandas, score, validate

import riskspark

READ_CODES = ["Qb7K.", "Qb7k.", "ZV70."]
ICD_CODES = ["0389", "389", "4019"]


def coded(codes, rows=300):
    """Return people in three groups with different hazards, whose `code` is one of these."""
    random = np.random.default_rng(1)
    group = np.arange(rows) % 3
    time = random.exponential(np.array([2, 8, 4])[group])
    code = np.array(codes, dtype=object)[group]
    return cohort(follow_up=time.clip(max=5), event=1 * (time < 5), code=code, x=random.normal(size=rows))


def cox(formula="C(code)", **keys):
    return {"type": "cox", "formula": formula, "time_scale": "follow_up", **keys}


def fired(results):
    return list(results.warnings["check"])


@pytest.mark.parametrize("model", [cox(), cox("code"), cox("x", strata="code"), cox("I(code == 'Qb7k.')")])
def test_codes_that_differ_by_case_are_merged_with_a_warning(model):
    warning = one(fit(coded(READ_CODES), model).warnings, check="values_merged")

    assert "'Qb7K.' and 'Qb7k.'" in warning.message
    assert "input.exact_values: [code]" in warning.message


@pytest.mark.parametrize(("codes", "keys"), [(READ_CODES, {"exact_values": "code"}), (ICD_CODES, {})])
@pytest.mark.parametrize(
    "model",
    [
        lambda codes: cox(),
        lambda codes: cox(f"C(code, reference='{codes[1]}')"),
        lambda codes: cox("x", strata="code"),
        lambda codes: cox(f"I(code == '{codes[1]}')"),
    ],
    ids=["levels", "reference", "strata", "comparison"],
)
def test_codes_that_are_kept_apart_fit_and_score_as_any_three_words(codes, keys, model, tmp_path):
    words = ["a", "b", "c"]
    expected = fit(coded(words), model(words), horizons=3)

    results = fit(coded(codes), model(codes), **keys)
    (saved,) = results.models.values()
    saved.save(tmp_path / "model.json")
    scores = score(coded(codes), str(tmp_path / "model.json"), horizons=3, **keys)

    assert "values_merged" not in fired(results) + fired(scores)
    assert estimates(results) == pytest.approx(estimates(expected), rel=1e-9)
    assert list(scores.scores.absolute_risk) == pytest.approx(list(expected.scores.absolute_risk), rel=1e-9)


def test_a_saved_model_keeps_its_levels_apart_without_the_key(tmp_path):
    results = fit(coded(READ_CODES), cox(), exact_values="code", horizons=3)
    results.models["m"].save(tmp_path / "model.json")

    scores = score(coded(READ_CODES), str(tmp_path / "model.json"), horizons=3)

    assert list(scores.scores.absolute_risk) == pytest.approx(list(results.scores.absolute_risk))


@pytest.mark.parametrize("keys", [{"imputation": True}, {"folds": 2}, {"landmarks": [1]}])
def test_exact_values_go_with_other_features(keys):
    def with_blanks(codes):
        data = coded(codes)
        data.loc[: 20 if "imputation" in keys else -1, "code"] = None
        return data

    results = fit(with_blanks(READ_CODES), cox(), exact_values="code", horizons=2, **keys)
    expected = fit(with_blanks(["a", "b", "c"]), cox(), horizons=2, **keys)

    assert estimates(results) == pytest.approx(estimates(expected), rel=1e-9)
    assert list(results.scores.absolute_risk) == pytest.approx(list(expected.scores.absolute_risk), rel=1e-9)


def test_exact_values_hold_for_measurements():
    data = coded(READ_CODES)
    measurements = data[["person_id", "code"]].assign(time=0.5)

    results = fit(
        data.drop(columns="code"), cox(), landmarks=[1], measurements=measurements, exact_values="code"
    )

    assert len(estimates(results)) == 2


def test_both_engines_keep_exact_values_apart(engine):
    results = fit(coded(READ_CODES), cox(), exact_values="code", horizons=3, engine=engine)

    assert pandas(results.scores).absolute_risk.nunique() == 3


def test_a_rare_spelling_or_a_number_written_as_a_float_does_not_fire():
    rare = coded(["north", "south", "east"], rows=900)
    rare.loc[0, "code"] = "North"

    assert "values_merged" not in fired(fit(rare, cox()))
    assert "values_merged" not in fired(fit(coded(["1", "1.0", "2"]), cox()))


def test_a_scenario_may_spell_a_level_in_its_own_way():
    data = coded(["North", "South", "East"])
    model = fit(data, cox()).models["m"]

    assert "values_merged" not in fired(riskspark.plan(data, model, scenarios={"moved": {"code": "north"}}))


def test_event_codes_are_kept_apart_too():
    data = cohort(follow_up=1.0, event=READ_CODES * 2)
    listed_once = {"censored": "ZV70.", "disease": "Qb7k."}

    merged = validate(data, events=listed_once)
    exact = validate(data, events=listed_once | {"competing": "Qb7K."}, exact_values="event")
    zeros = validate(data.assign(event=ICD_CODES * 2), events={"disease": "389", "censored": ["0389", "4019"]})

    assert "values_merged" in fired(merged)
    assert [oe(results).observed.item() for results in (merged, exact, zeros)] == [4, 2, 2]


def test_rates_tell_leading_zeros_apart_only_where_they_have_both():
    def hazards(region_of_rates, region):
        rates = pd.DataFrame({"region": region_of_rates, "hazard": [0.01, 0.02], "start_age": 0, "end_age": 99})
        scores = score(cohort(region=region), flat(rates=rates, by="region"), horizons=1).scores
        return list(scores.cumulative_hazard)

    assert hazards(["01", "1"], ["1", "01"]) == pytest.approx([0.02, 0.01])
    assert hazards([1, 2], ["02", "01"]) == pytest.approx([0.02, 0.01])
    assert hazards(["01", "02"], [2, 1]) == pytest.approx([0.02, 0.01])


def test_exact_values_must_name_a_column_that_is_read():
    with pytest.raises(riskspark.RiskSparkError, match="exact_values names 'cod'"):
        fit(coded(READ_CODES), cox(), exact_values="cod")


def test_a_missing_code_blanks_only_its_own_rows():
    zeros = fit(coded(ICD_CODES), cox(), missing={"code": "0389"}, max_rejected=1)
    case = fit(coded(READ_CODES), cox(), missing={"code": "Qb7k."}, exact_values="code", max_rejected=1)

    assert set(zeros.rejected.person_id.astype(int) % 3) == {1}
    assert set(case.rejected.person_id.astype(int) % 3) == {2}


def test_published_coefficients_go_to_their_own_codes():
    people = cohort(code=["4019", "0389", "389"])
    model = {
        "type": "relative_risks",
        "formula": "C(code, levels=['4019', '0389', '389'])",
        "coefficients": {"code[389]": np.log(3), "code[0389]": np.log(2)},
        "rates": flat()["rates"].assign(end_age=99),
        "reference": people,
    }

    hazard = score(people, model).scores.cumulative_hazard

    assert list(hazard / hazard[0]) == pytest.approx([1, 2, 3])
