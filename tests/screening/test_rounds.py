"""One screening job, against its formulas written out."""

from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy.special import expit
from scipy.stats import rankdata
from screening_support import MODEL, Z, cumulative_risk, design_matrix, logistic, ready_rounds
from support import estimates, metric, oe, rows

import riskspark
from riskspark.inputs.values import key_numbers
from riskspark.kernels.random import drawn_fold

EXAMS = ready_rounds()
FOLDS = 5


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    model = MODEL | {"robust": True, "check_shape": "age"}
    return riskspark.screening(EXAMS, model, horizons=[6, 5], output=tmp_path_factory.mktemp("rounds"))


@pytest.mark.parametrize(("fit", "response"), [("disease", "outcome"), ("competing", "competing")])
def test_errors_are_clustered_by_woman(results, fit, response):
    exams = EXAMS.dropna(subset=response)
    x = design_matrix(exams)
    beta, covariance, _ = logistic(x, exams[response])
    residual = exams[response].to_numpy() - expit(x @ beta)
    scores = pd.DataFrame(x * residual[:, None]).groupby(exams.person_id.to_numpy()).sum().to_numpy()
    sandwich = covariance @ scores.T @ scores @ covariance

    np.testing.assert_allclose(estimates(results, fit), beta, rtol=1e-8)
    np.testing.assert_allclose(estimates(results, fit, "se") ** 2, np.diag(sandwich), rtol=1e-7)


@pytest.mark.parametrize(("interval", "years"), [(1, 6), (2, 5), (3, 6)])
def test_each_exam_has_its_cumulative_risk(results, interval, years):
    scores = rows(results.scores, scenario=f"every-{interval}", horizon=str(years)).set_index("exam_id")

    risks = scores.absolute_risk[EXAMS.exam_id.astype(str)]

    np.testing.assert_allclose(risks, cumulative_risk(results, EXAMS, interval, years), rtol=1e-10)


def auc_with_delong_variance(risk, case):
    ranks = rankdata(risk)
    shares_below = [(ranks[side] - rankdata(risk[side])) / (~side).sum() for side in (case, ~case)]
    variance = sum(shares.var(ddof=1) / len(shares) for shares in shares_below)
    return shares_below[0].mean(), variance


def risks_by_fit_to(training):
    x = design_matrix(EXAMS)
    beta = logistic(x[training], EXAMS.outcome[training]).beta
    return expit((x * beta).sum(axis=1))


@pytest.fixture(scope="module")
def fold():
    return drawn_fold(1, key_numbers(pa.array(EXAMS.person_id)), FOLDS)


@pytest.fixture(scope="module")
def held_out_risk(fold):
    return np.choose(fold, [risks_by_fit_to(fold != k) for k in range(FOLDS)])


def test_the_aucs_equal_refitting_by_hand(results, fold, held_out_risk):
    case = EXAMS.outcome.to_numpy() == 1
    apparent, variance = auc_with_delong_variance(risks_by_fit_to(np.full(len(EXAMS), True)), case)
    in_folds = [auc_with_delong_variance(held_out_risk[fold == k], case[fold == k])[0] for k in range(FOLDS)]

    assert metric(results, "auc").estimate == pytest.approx(apparent, rel=1e-8)
    assert metric(results, "auc").se == pytest.approx(variance**0.5, rel=1e-8)
    assert metric(results, "auc_cross_validated").estimate == pytest.approx(np.mean(in_folds), rel=1e-8)
    assert metric(results, "auc_optimism").estimate == pytest.approx(apparent - np.mean(in_folds), rel=1e-8)


def test_the_deciles_equal_refitting_by_hand(results, held_out_risk):
    cuts = np.quantile(held_out_risk, np.arange(1, 10) / 10, method="inverted_cdf")
    decile = np.searchsorted(cuts, held_out_risk)
    n = np.bincount(decile)
    observed = np.bincount(decile, EXAMS.outcome)
    expected = np.bincount(decile, held_out_risk)
    upper = (observed + Z * np.sqrt(observed * (1 - observed / n))) / expected

    table = oe(results, "decile", method="cross_validated")

    np.testing.assert_allclose(table[["n", "observed", "expected"]].T, [n, observed, expected], rtol=1e-8)
    np.testing.assert_allclose(table.oe_upper, upper, rtol=1e-8)


def deviance_with_powers_of_age(*powers):
    other_terms = np.delete(design_matrix(EXAMS), [1, 2], axis=1)
    x = EXAMS.age.to_numpy() / 50
    terms = [x**power if power else np.log(x) for power in powers]
    if len(set(powers)) < len(powers):
        terms[1] = terms[0] * np.log(x)
    return logistic(np.column_stack([other_terms, *terms]), EXAMS.outcome).deviance


def test_the_fractional_polynomial_check(results):
    pairs = combinations_with_replacement([-2, -1, -0.5, 0, 0.5, 1, 2, 3], 2)
    best = min(deviance_with_powers_of_age(*pair) for pair in pairs)

    for reference, powers in {"no term": (), "linear": (1,), "the formula": (1, 2)}.items():
        gap = metric(results, "shape_test", reference=reference).estimate
        assert gap == pytest.approx(deviance_with_powers_of_age(*powers) - best, abs=1e-6)


@pytest.fixture(scope="module")
def model_with_coefficients(results):
    def by_term(fit):
        return dict(rows(results.coefficients, fit=fit)[["term", "estimate"]].to_numpy())

    return MODEL | {"coefficients": by_term("disease"), "competing_coefficients": by_term("competing")}


def sorted_risks(results):
    return results.scores.set_index(["exam_id", "horizon", "scenario"]).absolute_risk.sort_index()


def test_own_coefficients_need_no_outcomes(results, model_with_coefficients):
    without_outcomes = EXAMS.drop(columns=["outcome", "competing"])

    projected = riskspark.screening(without_outcomes, model_with_coefficients, horizons=[6, 5])

    pd.testing.assert_series_equal(sorted_risks(projected), sorted_risks(results), rtol=1e-10)
    assert projected.calibration.empty


def test_own_coefficients_are_validated_if_there_are_outcomes(results, model_with_coefficients):
    validated = riskspark.screening(EXAMS, model_with_coefficients)

    assert metric(validated, "auc").estimate == pytest.approx(metric(results, "auc").estimate)


def test_own_coefficients_without_any_case_have_no_auc(model_with_coefficients):
    validated = riskspark.screening(EXAMS.assign(outcome=0), model_with_coefficients)

    assert metric(validated, "auc").note == "not estimated: it needs cases and non-cases"
    assert validated.calibration.empty


def test_the_page_is_rebuilt_from_the_tables(results, tmp_path):
    page = results.report.read_text()

    rebuilt = riskspark.write_report(results.output, tmp_path / "again.html").read_text()

    assert rebuilt == page
    for text in ("at ages 50 to &lt;60", "family_history: 1", "AUC, cross-validated"):
        assert text in page


def test_the_summary_fits_a_terminal(results):
    lines_before_the_paths = str(results).splitlines()[:-2]

    assert max(map(len, lines_before_the_paths)) <= 100
