"""Fine-Gray weights under the job key `censoring`. fixtures/make_fine_gray_weights.R made R's answers."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from support import FIXTURES, assert_same_numbers, cohort, estimates, fit, rows, score, tied_cohort

import riskspark

R = pd.read_csv(FIXTURES / "fine_gray_weights.csv")
MGUS = pd.read_csv(FIXTURES / "mgus_half.csv")
SIMULATION = SimpleNamespace(
    **runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/false_alarms/fine_gray.py"))
)
MODEL = {"type": "fine_gray", "formula": "male + mspike + hgb"}
CENSORING = {
    "strata": {"strata": ["era", "male"]},
    "formula": {"formula": "entry_age + era + hgb"},
    "both": {"strata": "era", "formula": "entry_age + hgb"},
}


@pytest.mark.parametrize("budget", [None, 0], ids=["driver", "passes"])
@pytest.mark.parametrize("run", CENSORING)
def test_coefficients_and_risks_are_those_of_r(run, budget):
    results = fit(MGUS, MODEL, censoring=CENSORING[run], horizons=5, driver_budget_mb=budget)

    wanted = rows(R, run=run, fit="disease")
    np.testing.assert_allclose(estimates(results), wanted.estimate, rtol=0, atol=1e-6)
    risks = results.scores.absolute_risk[:5]
    np.testing.assert_allclose(risks, rows(R, run=run, fit="risk").estimate, rtol=1e-6)
    if run == "strata":  # cmprsk takes the weights' influence from a martingale, and ours is the derivative.
        np.testing.assert_allclose(estimates(results, column="se"), wanted.se, rtol=0.01)


def test_late_entry_has_weights_by_stratum():
    data = MGUS.assign(exit_age=MGUS.entry_age + MGUS.follow_up, entry_age=MGUS.entry_age.clip(lower=60))
    data = data[data.exit_age > 60].drop(columns="follow_up")

    results = fit(data, MODEL | {"time_scale": "age"}, censoring={"strata": "era"})

    np.testing.assert_allclose(estimates(results), rows(R, run="late").estimate, rtol=1e-7)


@pytest.mark.parametrize(
    ("keys", "censoring"),
    [
        ({}, {"strata": "site"}),
        ({"time_scale": "age"}, {"strata": "site"}),
        ({"strata": "stratum"}, {"strata": "site"}),
        ({}, {"formula": "b + site + rr"}),
        ({"strata": "stratum"}, {"strata": "site", "formula": "b"}),
    ],
)
def test_errors_are_the_infinitesimal_jackknife(keys, censoring):
    data = tied_cohort(48, 4)
    data["entry_age"] = 50 + data.entry_age % 2
    if "formula" in censoring:  # Efron's residuals give tied censorings their mean weight.
        data["weight"] = data.weight.where(data.event > 0, 2.0)
    model = {"type": "fine_gray", "formula": "a + b", **keys}
    women = cohort(entry_age=data.entry_age.min(), a=[0.3, 0.7], b=[0.6, 0.2], stratum=["x", "y"])

    def measures(people, coefficient, risk, **further_keys):
        results = fit(people, model | further_keys, censoring=censoring)
        risks = score(women, results.models["m"], horizons=4.25, max_rejected=0).scores[risk]
        return np.append(estimates(results, column=coefficient), risks)

    errors = measures(data, "se", "absolute_risk_se", risk_intervals=True)

    step = 1e-6
    unchanged = measures(data, "estimate", "absolute_risk")
    variance = 0
    for person in data.index:
        nudged = data.assign(weight=data.weight * (1 + step * (data.index == person)))
        variance += ((measures(nudged, "estimate", "absolute_risk") - unchanged) / step) ** 2
    np.testing.assert_allclose(errors, np.sqrt(variance), rtol=1e-4)


@pytest.mark.parametrize("censoring", CENSORING.values(), ids=list(CENSORING))
def test_errors_of_a_baseline_in_blocks_are_those_of_its_steps(censoring, set_limits):
    def errors():
        results = fit(MGUS, MODEL | {"risk_intervals": True}, censoring=censoring, horizons=23.5)
        return results.scores.absolute_risk_se

    by_step = errors()
    set_limits(baseline_covariance_cells=10, baseline_covariance_blocks=8)

    # The horizon is after the last case, so only the interpolation of a formula's weights tells them apart.
    np.testing.assert_allclose(errors(), by_step, rtol=1e-6 if "formula" in censoring else 1e-9)


@pytest.mark.parametrize(
    ("scenario", "check", "censoring"),
    [
        ({"times": SIMULATION.sooner_with_x}, "censoring_depends_on_risk", {"strata": "x"}),
        ({"times": SIMULATION.sooner_with_z}, "censoring_depends_on_risk", {"formula": "z"}),
        ({"entry": SIMULATION.later_with_x}, "entry_depends_on_predictors", {"strata": "x"}),
    ],
)
def test_a_dependence_is_named_and_the_key_mends_it(scenario, check, censoring):
    def largest_z_score(results):
        return abs((estimates(results) - [0.7, 0.3]) / estimates(results, column="se")).max()

    undeclared = SIMULATION.fit(100_000, 1, **scenario)
    declared = SIMULATION.fit(100_000, 1, **scenario, censoring=censoring)

    assert largest_z_score(undeclared) > 5
    assert undeclared.warnings[["check", "model"]].to_numpy().tolist() == [[check, "fine_gray"]]
    assert largest_z_score(declared) < 3
    assert declared.warnings.empty


@pytest.mark.parametrize("name", SIMULATION.SOUND)
def test_a_sound_cohort_gets_no_warning(name):
    assert SIMULATION.SOUND[name](3000, 1).warnings.empty


def test_a_dependence_that_is_clear_but_slight_gets_no_warning():
    def a_tenth_sooner_with_x(people, random):
        return random.exponential(12 / 1.1**people.x).clip(max=15)

    assert SIMULATION.fit(100_000, 1, times=a_tenth_sooner_with_x).warnings.empty


def test_a_stratum_that_is_first_followed_late_is_named():
    def never_early_with_x(people, random):
        return 2 * people.x + SIMULATION.half_enter_late(people, random)

    results = SIMULATION.fit(3000, 1, entry=never_early_with_x, censoring={"strata": "x"})

    assert "Where x is 1, nobody is followed until" in results.warnings.message.item()


@pytest.mark.parametrize(("column", "is_noted"), [("hgb", True), ("era", False)])
def test_small_strata_are_noted(column, is_noted):
    results = fit(MGUS, MODEL, censoring={"strata": column})

    assert any("whose weights end early" in note for note in results.notes) == is_noted


def test_what_the_weights_cannot_do_is_refused(set_limits):
    with pytest.raises(riskspark.RiskSparkError, match="does not describe late entry"):
        fit(MGUS, MODEL | {"time_scale": "age"}, censoring={"formula": "hgb"})
    with pytest.raises(riskspark.RiskSparkError, match="never_lost separates the censored"):
        fit(MGUS.assign(never_lost=(MGUS.event > 0) * MGUS.male), MODEL, censoring={"formula": "never_lost"})
    set_limits(fit_risk_set_sums=1000)
    with pytest.raises(riskspark.RiskSparkError, match="the weights that `censoring` asks for"):
        fit(MGUS, MODEL, censoring=CENSORING["strata"])


@pytest.mark.parametrize("censoring", [{"formula": "hgb"}, {"strata": "one"}])
def test_without_censorings_the_key_changes_nothing(censoring):
    data = MGUS[MGUS.event > 0].assign(one="all")

    with_key = fit(data, MODEL, censoring=censoring)

    assert_same_numbers(with_key, fit(data, MODEL), ["coefficients", "curves"])


@pytest.mark.parametrize("run", ["strata", "both"])
def test_each_fold_is_scored_by_the_fit_to_the_others(run):
    keys = {"censoring": CENSORING[run], "horizons": 5}

    scores = fit(MGUS, MODEL, folds=2, analyses=["discrimination"], **keys).scores

    in_first = MGUS.person_id.astype(str).isin(scores.person_id[scores.fold == 1].astype(str))
    wanted = score(MGUS[in_first], fit(MGUS[~in_first], MODEL, **keys).models["m"]).scores.absolute_risk
    np.testing.assert_allclose(scores.absolute_risk[scores.fold == 1], wanted, rtol=1e-6)


def test_a_formula_that_its_strata_absorb_adds_next_to_nothing():
    results = fit(MGUS, MODEL, censoring={"strata": ["era", "male"], "formula": "era"})

    np.testing.assert_allclose(estimates(results), rows(R, run="strata", fit="disease").estimate, atol=0.005)


def test_a_predictor_is_imputed_beside_the_weights():
    data = MGUS.assign(mspike=MGUS.mspike.mask(MGUS.person_id % 100 == 0))

    results = fit(data, MODEL, censoring=CENSORING["both"], imputation={"sets": 2})

    np.testing.assert_allclose(estimates(results), rows(R, run="both", fit="disease").estimate, atol=0.05)


@pytest.mark.spark
def test_spark_gives_the_same_numbers(spark):
    models = [MODEL | {"risk_intervals": True}, {"type": "cox", "formula": "male + hgb", "robust": True}]
    keys = {"censoring": CENSORING["both"], "horizons": 5}

    on_spark = fit(spark.createDataFrame(MGUS).repartition(3), models, driver_budget_mb=0, **keys)

    assert_same_numbers(on_spark, fit(MGUS, models, **keys), fitted=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("times", "censoring"),
    [(SIMULATION.sooner_with_x, {"strata": "x"}), (SIMULATION.sooner_with_z, {"formula": "z"})],
)
def test_intervals_cover(times, censoring):
    runs = 300
    true_risk = 1 - (1 - 0.3 * -np.expm1(-1)) ** np.exp(0.7 + 0.3)
    model = {"type": "fine_gray", "formula": "x + z", "risk_intervals": True}

    covered = []
    for seed in range(runs):
        results = fit(SIMULATION.simulate(1500, seed, times), model, censoring=censoring)
        risk = score(cohort(x=[1], z=[1.0]), results.models["m"], horizons=5).scores
        lower = np.append(estimates(results, column="lower"), risk.absolute_risk_lower)
        upper = np.append(estimates(results, column="upper"), risk.absolute_risk_upper)
        covered.append((lower < [0.7, 0.3, true_risk]) & (upper > [0.7, 0.3, true_risk]))

    np.testing.assert_allclose(np.mean(covered, axis=0), 0.95, atol=3 * np.sqrt(0.95 * 0.05 / runs))
