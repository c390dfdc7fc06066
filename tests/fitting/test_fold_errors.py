"""With `folds` and `risk_intervals`, a score has the standard error of the model that left its fold out."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from support import fit, fixture_cohort, flat, score

from riskspark.inputs.values import key_numbers
from riskspark.kernels.random import drawn_fold

FOLDS = 3
SEED = 9
RATES = flat()["rates"]
KEYS = [
    {"type": "cox", "formula": "x + entry_age", "time_scale": "follow_up", "strata": "sex"},
    {"type": "piecewise", "formula": "x + C(sex)", "breaks": [40, 60, 70, 100]},
    {"type": "fine_gray", "formula": "x + entry_age"},
    {"type": "cox", "formula": "x", "rates": RATES},
    {"type": "cox", "formula": "x", "rates": RATES, "reference": fixture_cohort()[["x"]][:150]},
    {"type": "relative_risks", "formula": "x", "coefficients": {"x": 0.5}, "rates": RATES},
]
MODELS = [keys | {"name": f"model {number}", "risk_intervals": True} for number, keys in enumerate(KEYS)]
COLUMNS = ["absolute_risk", "absolute_risk_se", "absolute_risk_lower", "absolute_risk_upper"]


def intervals(results):
    return results.scores.set_index(["model", "person_id"])[COLUMNS].sort_index()


def cross_validated(data, models, **keys):
    return intervals(fit(data, models, folds=FOLDS, seed=SEED, analyses="calibration", **keys))


def refitted(data, fold, left_out, models, **keys):
    fitted = fit(data[fold != left_out], models, **keys).models
    return intervals(score(data[fold == left_out], list(fitted.values())))


def fold_of(column):
    return drawn_fold(SEED, key_numbers(pa.array(column)), FOLDS)


@pytest.mark.parametrize(("columns", "budget"), [([], None), (["weight"], 0)])
def test_errors_are_those_of_fitting_without_the_fold(columns, budget):
    data = fixture_cohort(*columns)
    fold = fold_of(data.person_id)
    by_hand = pd.concat(refitted(data, fold, left_out, MODELS) for left_out in range(FOLDS))

    scores = cross_validated(data, MODELS, driver_budget_mb=budget)

    assert scores.absolute_risk_se.gt(0).all()
    pd.testing.assert_frame_equal(scores, by_hand.sort_index(), rtol=1e-6)


def test_the_other_folds_of_a_survey_are_a_domain_of_its_design():
    data = fixture_cohort("weight", "psu")
    sampling = {"design": "survey", "cluster": "psu"}
    fold = fold_of(data.psu)
    by_hand = refitted(data, fold, 0, MODELS[1:2], sampling=sampling)

    scores = cross_validated(data, MODELS[1:2], sampling=sampling)

    # A domain keeps the factor n / (n - 1) of all n clusters, where a new sample has that of its own.
    clusters = data.psu.nunique()
    training_clusters = data.psu[fold != 0].nunique()
    variance_ratio = clusters / (clusters - 1) * (training_clusters - 1) / training_clusters
    errors = scores.absolute_risk_se[by_hand.index]
    np.testing.assert_allclose(errors, by_hand.absolute_risk_se * np.sqrt(variance_ratio), rtol=1e-6)
