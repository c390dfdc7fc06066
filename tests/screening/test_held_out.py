"""An exam's own outcome reaches neither its held-out risk nor its score."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy.special import expit
from support import metric, oe, rows

import riskspark
from riskspark.inputs.values import key_numbers
from riskspark.kernels.random import drawn_fold

FEW_SETS = {"sets": 3, "sweeps": 2}


def exams_with_blanks(exams, predictors, effect, seed):
    """Each predictor is normal, has the log odds ratio `effect`, and is blank in 60% of the exams."""
    random = np.random.default_rng(seed)
    x = random.normal(size=(exams, predictors))
    outcome = random.random(exams) < expit(-2.5 + effect * x.sum(axis=1))
    with_blanks = pd.DataFrame(x).mask(random.random(x.shape) < 0.6).add_prefix("x")
    return with_blanks.assign(person_id=np.arange(exams), age=55, outcome=outcome.astype(int))


def model_of(exams):
    return {"formula": " + ".join(exams.filter(regex="^x"))}


def test_pure_noise_does_not_discriminate():
    """Imputed with their own outcomes, these held-out exams have a mean AUC near 0.6."""
    aucs = []
    for seed in range(6):
        exams = exams_with_blanks(1500, predictors=8, effect=0, seed=seed)
        keys = {"folds": 3, "imputation": {**FEW_SETS, "auxiliary": "hint"}}
        results = riskspark.screening(exams.assign(hint=exams.outcome), model_of(exams), **keys)
        aucs.append(metric(results, "auc_cross_validated").estimate)

    assert np.mean(aucs) == pytest.approx(0.5, abs=0.03)


@pytest.fixture(scope="module")
def exams():
    return exams_with_blanks(6000, predictors=1, effect=1.0, seed=1)


@pytest.fixture(scope="module")
def results(exams):
    return riskspark.screening(exams, model_of(exams), intervals=6, folds=3, imputation={"sets": 10})


def test_the_apparent_auc_says_that_its_imputations_saw_the_outcomes(results):
    assert "imputed from the outcomes" in metric(results, "auc").note


def test_the_score_of_an_exam_with_a_blank_is_the_same_for_cases_as_for_others(exams, results):
    scores = results.scores.set_index(results.scores.person_id.astype(int)).absolute_risk[exams.person_id]
    of_blanks = scores[exams.x0.isna().to_numpy()].groupby(exams.outcome)

    mean_risk = expit(-2.5 + np.random.default_rng(0).normal(size=100_000)).mean()
    np.testing.assert_allclose(of_blanks.mean(), mean_risk, rtol=0.12)
    assert abs(of_blanks.mean().diff()[1]) < 3 * of_blanks.sem()[1]


def test_the_held_out_risks_are_calibrated_and_discriminate_as_the_known_values_allow(exams, results):
    true_risk = expit(-2.5 + exams.x0).fillna(exams.outcome.mean())
    ranks = true_risk.rank()[exams.outcome == 1]
    best_auc = (ranks.mean() - (len(ranks) + 1) / 2) / (len(exams) - len(ranks))

    assert metric(results, "auc_cross_validated").estimate == pytest.approx(best_auc, abs=0.025)
    assert oe(results, method="cross_validated").oe.item() == pytest.approx(1, abs=0.05)


def test_the_scores_give_each_woman_s_fold(results):
    women = pa.array(results.scores.person_id.astype(int))

    np.testing.assert_array_equal(results.scores.fold, drawn_fold(1, key_numbers(women), 3) + 1)


def test_a_row_whose_exams_are_in_several_folds_has_none():
    counts = pd.DataFrame(
        {"age": [50, 50, 60, 60, 70], "outcome": [0, 1, 0, 1, 0], "count": [90, 20, 90, 30, 1]}
    )

    scores = riskspark.screening(counts, {"formula": "age"}, intervals=2, folds=2).scores
    unfolded = riskspark.screening(counts, {"formula": "age"}, intervals=2, folds=0).scores

    assert scores.fold.notna().sum() == rows(scores, entry_age=70).fold.notna().sum() == 1
    assert unfolded.fold.isna().all()
