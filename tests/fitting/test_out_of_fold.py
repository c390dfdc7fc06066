"""Case-control fits with folds, against refitting by hand and counting every pair."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from fitting.by_hand import fitter_of, run
from scipy.optimize import brentq
from scipy.special import expit, softmax
from support import cohort, estimates, fit, flat, metric, score

from riskspark.core.arrays import MOMENT
from riskspark.fitting.fitter import FitContext
from riskspark.inputs.values import key_numbers
from riskspark.kernels.random import drawn_fold
from riskspark.statistics.sampling import SamplingDesign

FOLDS = 3
TERMS = ["x", "exposed"]
MODEL = {"type": "case_control", "formula": "x + exposed", "rates": flat()["rates"]}
STEP = 1e-6


def people(rows, seed):
    """Their risk factors have few values, so that scores tie. Each row has a fold of its own."""
    random = np.random.default_rng(seed)
    return cohort(
        entry_age=random.uniform(45, 70, rows),
        follow_up=MOMENT,
        x=random.normal(size=rows).round(),
        exposed=random.integers(0, 2, rows),
        fold=random.integers(0, FOLDS, rows),
        noise=random.logistic(size=rows),
    )


def unmatched_study(rows=240):
    study = people(rows, seed=1)
    log_odds = 0.8 * study.x + 0.7 * study.exposed + 0.03 * (study.entry_age - 80)
    return study.assign(event=(log_odds + study.noise > 0).astype(int))


def matched_study():
    """The sets have from one to four controls."""
    sizes = 2 + np.arange(90) % 4
    study = people(sizes.sum(), seed=2).assign(set=np.repeat(np.arange(len(sizes)), sizes))
    liability = 0.8 * study.x + 0.7 * study.exposed + study.noise
    return study.assign(event=(liability == liability.groupby(study.set).transform("max")).astype(int))


def cross_validate(study, model, budget=2**20):
    """Return the fits, and the rows of `metrics` by name."""
    key = model.get("matched_set", "person_id")
    fitter = fitter_of(model)
    design = SamplingDesign(weighted="weight" in study)
    context = FitContext(design, len(study), FOLDS, start_stop=False, budget=budget)
    summary = run(fitter.summarise_data(), study, key)
    fitted = run(fitter.fit(summary, context), study, key)
    results = run(fitter.validate_out_of_fold(fitted, context), study, key)
    return fitted, {row["metric"]: row for row in results.rows["metrics"]}


def refitted_coefficients(study, model, fold):
    """Return [fold, term], from a fit job on the rows of the other folds."""
    return np.array([estimates(fit(study[fold != left_out], model))[:2] for left_out in range(FOLDS)])


def scores_by_hand(study, model, fold):
    beta = refitted_coefficients(study, model, fold)[fold]
    centre = np.average(study[TERMS], axis=0, weights=study.get("weight"))
    return ((study[TERMS] - centre) * beta).sum(axis=1).to_numpy()


def auc_of_every_pair(study, log_risk, weight):
    is_case = study.event.to_numpy() == 1
    fold = study.fold.to_numpy()
    is_pair = is_case[:, None] & ~is_case[None, :] & (fold[:, None] == fold[None, :])
    concordant = (np.sign(log_risk[:, None] - log_risk[None, :]) + 1) / 2
    return np.average(concordant, weights=is_pair * np.outer(weight, weight))


def logistic_regression(columns, event, weight):
    """Return the estimates, the inverse of the information, and each row's score."""
    design = np.column_stack([np.ones(len(event)), *columns])
    beta = np.zeros(design.shape[1])
    for _ in range(30):
        risk = expit(design @ beta)
        covariance = np.linalg.inv((design.T * weight * risk * (1 - risk)) @ design)
        row_scores = design * (weight * (event - risk))[:, None]
        beta = beta + covariance @ row_scores.sum(axis=0)
    return beta, covariance, row_scores


@pytest.mark.parametrize("budget", [2**20, 0], ids=["driver", "passes"])
@pytest.mark.parametrize("weighted", [False, True])
def test_an_unmatched_study(weighted, budget):
    study = unmatched_study()
    weight = np.ones(len(study))
    if weighted:
        weight = np.where(study.event, 1.0, 1 + study.person_id % 4)
        study["weight"] = weight
    model = MODEL | {"adjust_for": "entry_age"}
    log_risk = scores_by_hand(study, model, study.fold)

    _, metrics = cross_validate(study, model, budget)

    auc = auc_of_every_pair(study, log_risk, weight)
    nudged = [auc_of_every_pair(study, log_risk, weight * (1 + STEP * row)) for row in np.eye(len(study))]
    assert metrics["case_control_auc"]["estimate"] == pytest.approx(auc, rel=1e-12)
    assert metrics["case_control_auc"]["se"] == pytest.approx(np.linalg.norm(nudged - auc) / STEP, rel=1e-5)

    beta, covariance, row_scores = logistic_regression([study.entry_age, log_risk], study.event.values, weight)
    if weighted:
        covariance = covariance @ row_scores.T @ row_scores @ covariance
    assert metrics["log_odds_ratio_slope"]["estimate"] == pytest.approx(beta[-1], rel=1e-7)
    assert metrics["log_odds_ratio_slope"]["se"] == pytest.approx(np.sqrt(covariance[-1, -1]), rel=1e-7)
    assert metrics["log_odds_ratio_slope"]["cells"] == (study.event.sum(), (study.event == 0).sum())


def fold_of_case(study):
    return study.set.map(study[study.event == 1].set_index("set").fold)


def test_a_matched_set_is_left_out_whole_with_its_case():
    study = matched_study()
    model = MODEL | {"matched_set": "set"}
    assert (study.fold != fold_of_case(study)).any()

    fitted, _ = cross_validate(study, model)

    coefficients = [fold_fit.model.predictors[0].beta for fold_fit in fitted[1:]]
    np.testing.assert_allclose(
        coefficients, refitted_coefficients(study, model, fold_of_case(study)), rtol=1e-7
    )


@pytest.mark.parametrize("budget", [2**20, 0], ids=["driver", "passes"])
def test_a_matched_study(budget):
    study = matched_study()
    model = MODEL | {"matched_set": "set"}
    scored = study.assign(log_risk=scores_by_hand(study, model, fold_of_case(study)))
    case_first = scored.sort_values("event", ascending=False)
    sets = [members.log_risk.to_numpy() for _, members in case_first.groupby("set")]

    _, metrics = cross_validate(study, model, budget)

    shares = pd.Series([np.mean(np.sign(scores[0] - scores[1:]) + 1) / 2 for scores in sets])
    assert metrics["matched_concordance"]["estimate"] == pytest.approx(shares.mean(), rel=1e-12)
    assert metrics["matched_concordance"]["se"] == pytest.approx(shares.sem(), rel=1e-10)

    def conditional_score(slope):
        return sum(scores[0] - softmax(slope * scores) @ scores for scores in sets)

    slope = brentq(conditional_score, -5, 5)
    information = (conditional_score(slope - STEP) - conditional_score(slope + STEP)) / (2 * STEP)
    assert metrics["log_odds_ratio_slope"]["estimate"] == pytest.approx(slope, rel=1e-7)
    assert metrics["log_odds_ratio_slope"]["se"] == pytest.approx(information**-0.5, rel=1e-6)


def test_a_fold_has_its_own_attributable_risk():
    study = unmatched_study()
    refitted = fit(study[study.fold != 0], MODEL).models["m"]

    fitted, _ = cross_validate(study, MODEL)

    def hazard_at_zero(model):
        predictor = model.predictors[0]
        return model.baseline.heights[0] * np.exp(-predictor.beta @ predictor.centre)

    np.testing.assert_allclose(hazard_at_zero(fitted[1].model), hazard_at_zero(refitted), rtol=1e-7)


def test_a_model_without_terms_has_no_slope():
    _, metrics = cross_validate(unmatched_study(), MODEL | {"formula": "1"})

    assert metrics["case_control_auc"]["estimate"] == 0.5
    assert "the log relative risk is constant" in metrics["log_odds_ratio_slope"]["note"]


def test_the_auc_holds_no_more_cases_than_its_limit(set_limits):
    set_limits(events_on_driver=10)

    _, metrics = cross_validate(unmatched_study(), MODEL)

    assert "too many" in metrics["case_control_auc"]["note"]


def with_the_job_s_folds(study, key="person_id"):
    return study.assign(fold=drawn_fold(0, key_numbers(pa.array(study[key])), FOLDS))


def test_a_fit_job_reports_an_unmatched_study_s_validation(engine):
    study = with_the_job_s_folds(unmatched_study())
    _, by_fitter = cross_validate(study, MODEL)

    results = fit(study.drop(columns="follow_up"), MODEL, folds=FOLDS, seed=0, engine=engine)

    for name, row in by_fitter.items():
        assert metric(results, name, "m").estimate == pytest.approx(row["estimate"], rel=1e-9)
        assert metric(results, name, "m").se == pytest.approx(row["se"], rel=1e-9)
    assert any("cannot test absolute risks" in note for note in results.notes)


def test_a_fit_job_validates_matched_sets_alike_in_any_order_and_in_passes(engine, set_limits):
    study = matched_study().drop(columns="follow_up")
    model = MODEL | {"matched_set": "set"}
    in_order = fit(study, model, folds=FOLDS)
    set_limits(batch_rows=100)

    shuffled = fit(study.sample(frac=1, random_state=1), model, folds=FOLDS, driver_budget_mb=0, engine=engine)

    for name in ("matched_concordance", "log_odds_ratio_slope"):
        assert metric(shuffled, name).estimate == pytest.approx(metric(in_order, name).estimate, rel=1e-9)


@pytest.mark.parametrize("method", ["offset", "independent"])
def test_an_update_is_judged_by_its_whole_hazard(method):
    study = with_the_job_s_folds(unmatched_study()).drop(columns="follow_up")
    old = flat(coefficients={"exposed": 0.7})
    model = {"type": "updated", "model": old, "markers": "x", "method": method, "design": "case_control"}
    log_hazard = pd.Series(np.nan, index=study.index)
    for left_out, held_out in study.groupby("fold"):
        refitted = fit(study[study.fold != left_out], model).models["m"]
        log_hazard[held_out.index] = np.log(
            score(held_out, refitted, horizons=1).scores.cumulative_hazard.values
        )
    ones = np.ones(len(study))

    results = fit(study, model, folds=FOLDS, seed=0)

    auc = auc_of_every_pair(study, log_hazard.round(9).to_numpy(), ones)
    beta, _, _ = logistic_regression([log_hazard], study.event.to_numpy(), ones)
    assert metric(results, "case_control_auc").estimate == pytest.approx(auc, rel=1e-9)
    assert metric(results, "log_odds_ratio_slope").estimate == pytest.approx(beta[-1], rel=1e-7)
