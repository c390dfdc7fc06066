"""The effect of a skewed predictor survives its imputation. All the data are simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, ndtr
from support import assert_same_numbers, cohort, estimates, fit

import riskspark
from riskspark.formulas.formula import Formula
from riskspark.formulas.variables import Variables
from riskspark.imputation.model_terms import needs_compatible_draws
from riskspark.imputation.outcome import EVENT, SHARE_AT_RISK, START, STOP
from riskspark.imputation.outcome_models import Response
from riskspark.imputation.variables import Variable
from riskspark.kernels import compatible

REGISTRY = pd.DataFrame({"start_age": [0], "end_age": [110], "hazard": [0.01], "competing_hazard": [0.01]})
MARGINS = {
    "log-normal": lambda random, w: np.exp(0.4 * w + 0.8 * random.normal(size=len(w))),
    "gamma": lambda random, w: random.gamma(1, np.exp(0.3 * w)),
    "zero-inflated": lambda random, w: (random.random(len(w)) < expit(0.6 * w)) * random.gamma(1.5, 1, len(w)),
    "count": lambda random, w: np.minimum(random.poisson(np.exp(0.4 * w - 0.7)), 7).astype(float),
    "normal": lambda random, w: 0.4 * w + random.normal(size=len(w)),
}


def study(margin, people, seed, effect=lambda x: 0.5 * x):
    """Return a cohort with a binary `outcome` too, and the same with 45% of x missing at random."""
    random = np.random.default_rng(seed)
    w = random.normal(size=people)
    x = MARGINS[margin](random, w)
    linear = effect(x) + 0.3 * w
    onset = random.exponential(40 * np.exp(-linear))
    times = np.stack([random.uniform(4, 12, people), onset, random.exponential(60, people)])
    outcome = (random.random(people) < expit(linear - 2)).astype(int)
    full = cohort(follow_up=times.min(axis=0) + 1e-4, event=times.argmin(axis=0), outcome=outcome, x=x, w=w)
    is_blank = random.random(people) < expit(0.6 * w + 0.4 * outcome + 0.4 * (full.event == 1) - 0.4)
    return full, full.assign(x=full.x.mask(is_blank))


def cox(data, formula, **keys):
    model = {"type": "cox", "formula": formula, "time_scale": "follow_up", "competing_formula": "1"}
    return fit(data, model, **keys)


def case_control(data, formula, **keys):
    data = data.assign(event=data.outcome).drop(columns="follow_up")
    return fit(data, {"type": "case_control", "formula": formula, "rates": REGISTRY}, **keys)


def screening(data, formula, **keys):
    return riskspark.screening(data.rename(columns={"entry_age": "age"}), {"formula": formula}, folds=0, **keys)


def of_term(results, term, column="estimate"):
    return results.coefficients.query("fit != 'competing' and term == @term")[column].item()


@pytest.mark.parametrize(
    ("job", "margin", "formula", "term", "effect"),
    [
        (cox, "log-normal", "x + w", "x", lambda x: 0.4 * x),
        (cox, "log-normal", "log(x) + w", "log(x)", lambda x: 1.2 * np.log(x) + 1),
        (cox, "zero-inflated", "x + w", "x", lambda x: 0.7 * x),
        (cox, "count", "x + w", "x", lambda x: 0.9 * x),
        (cox, "normal", "x + w", "x", lambda x: x + 1),
        (cox, "normal", "x + I(x**2) + w", "I(x ** 2)", lambda x: 0.5 * x**2),
        (case_control, "gamma", "x + w", "x", lambda x: x),
        (screening, "log-normal", "x + w", "x", lambda x: 0.8 * x),
    ],
)
def test_the_effect_is_within_5_percent_of_that_in_the_full_data(job, margin, formula, term, effect):
    full, with_blanks = study(margin, 20_000, 1, effect)

    imputed = job(with_blanks, formula, imputation={"sets": 3})

    assert of_term(imputed, term) == pytest.approx(of_term(job(full, formula), term), rel=0.05)


def test_a_sample_drawn_by_outcome_is_weighted_back():
    full, with_blanks = study("log-normal", 24_000, 2, lambda x: 0.6 * x - 1)

    imputed = screening(with_blanks, "x + w", imputation={"sets": 3, "sample": 8_000})

    assert of_term(imputed, "x") == pytest.approx(of_term(screening(full, "x + w"), "x"), rel=0.05)


def two_skewed_predictors():
    _, data = study("log-normal", 1500, 3)
    random = np.random.default_rng(3)
    dose = pd.Series(random.gamma(1, 1, len(data))).mask(random.random(len(data)) < 0.3)
    kind = pd.Series(random.choice(list("abc"), len(data))).mask(random.random(len(data)) < 0.2)
    return data.assign(dose=dose, kind=kind)


TANGLED = "spline(x) + I(dose * x) + dose:C(kind) + log(x):cut(time_since_entry, [3])"
TANGLED_KEYS = {"imputation": {"sets": 2, "sweeps": 2, "sample": 1000}}


def test_neither_the_order_nor_the_batches_matter(set_limits):
    data = two_skewed_predictors()

    first = cox(data, TANGLED, **TANGLED_KEYS)
    set_limits(batch_rows=400)
    rearranged = cox(data[::-1], TANGLED, **TANGLED_KEYS)

    assert np.isfinite(estimates(first)).all()
    assert_same_numbers(first, rearranged, fitted=True)


@pytest.mark.spark
def test_spark_gives_the_same_numbers(spark):
    data = two_skewed_predictors()

    on_spark = cox(spark.createDataFrame(data).repartition(3), TANGLED, **TANGLED_KEYS)

    assert_same_numbers(cox(data, TANGLED, **TANGLED_KEYS), on_spark, fitted=True)


@pytest.mark.parametrize("runs", [12, pytest.param(300, marks=pytest.mark.slow)])
def test_the_intervals_cover(runs):
    covered = []
    for seed in range(runs):
        results = cox(study("log-normal", 800, seed)[1], "x + w", imputation={"sets": 5})
        covered.append(of_term(results, "x", "lower") < 0.5 < of_term(results, "x", "upper"))

    assert np.mean(covered) > 0.95 - 2.5 * np.sqrt(0.95 * 0.05 / runs)


@pytest.mark.parametrize(
    ("margin", "formula", "is_needed"),
    [
        ("normal", "x", False),
        ("normal", "spline(x, knots=[-1, 0, 1])", True),
        ("gamma", "x", True),
        ("gamma", "w", False),
    ],
)
def test_a_normal_predictor_that_enters_by_a_line_keeps_its_regression(margin, formula, is_needed):
    random = np.random.default_rng(4)
    sample = Variables(500, {"x": MARGINS[margin](random, random.normal(size=500))}, {})

    assert (
        needs_compatible_draws(Variable("x", "continuous"), [Formula.parse(formula)], sample, []) == is_needed
    )


@pytest.mark.parametrize(("event", "rest", "are_hazards"), [(1, -5, True), (0, -1, True), (1, -3, False)])
def test_the_draws_follow_bayes_s_rule(event, rest, are_hazards):
    """Cuts at -1, 0.5 and 2 make four levels, which add 0, 1, 2 and 4 to the linear predictor."""
    rows = 40_000
    cuts = np.array([-1, 0.5, 2])
    added = np.array([0.0, 1, 2, 4])
    level_at_score = np.searchsorted(cuts, np.linspace(-6, 6, 12_001)).astype(np.int16)
    scores = compatible.LatentScores(np.full(rows, 0.2), 0.9, level_at_score)
    outcomes = compatible.Outcomes(
        np.full((rows, 1), event, np.int8),
        np.full((rows, 1), float(rest)),
        np.ones((rows, 1, 1)),
        added[:, None],
        are_hazards,
    )
    streams = np.random.default_rng(5).integers(2**62, size=compatible.STREAMS_SHAPE)

    levels = compatible.draw_levels(np.arange(rows), streams, scores, outcomes)

    odds = np.exp(rest + added)
    likelihood = odds**event * (np.exp(-odds) if are_hazards else 1 / (1 + odds))
    posterior = np.diff([0, *ndtr((cuts - 0.2) / 0.9), 1]) * likelihood
    np.testing.assert_allclose(np.bincount(levels, minlength=4) / rows, posterior / posterior.sum(), atol=0.008)


def test_one_band_of_hazard_has_the_score_and_information_of_its_closed_form():
    """The only event ends follow-up, so there is one band, in which the rows have 4, 2 and 1 years at risk."""
    numbers = {EVENT: [1, 0, 2], START: [0, 1, 0], STOP: [4, 3, 2], SHARE_AT_RISK: [1, 1, 0.5]}
    variables = Variables(3, {name: np.array(column, float) for name, column in numbers.items()}, {})
    x = np.array([1.0, 0, 2])
    share = np.array([4, 2, 1]) * np.exp(0.3 * x)
    share /= share.sum()

    likelihood = Response.hazard_of(1).model(variables).likelihood(np.array([0.3]), x[None], np.ones(3))

    assert likelihood.score.item() == pytest.approx(1 - share @ x)
    assert likelihood.information.item() == pytest.approx(share @ x**2 - (share @ x) ** 2)
