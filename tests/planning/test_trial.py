"""The size of a trial, against a closed form and simulated trials."""

import numpy as np
import pytest
from planning.examples import plan, population, risk_of, value

HAZARD_RATIO = 0.7
YEARS = 20
TRIALS = 1000
PEOPLE = population().drop(columns="weight")
ELIGIBLE = PEOPLE[risk_of(PEOPLE.alcohol, PEOPLE.bmi, 5) >= 0.04]


@pytest.fixture(scope="module")
def results():
    trial = {"hazard_ratio": HAZARD_RATIO, "thresholds": 0.04, "size": 1000}
    return plan(PEOPLE, trial=trial, horizons=[5, YEARS])


def planned(results, name):
    return value(results, name, threshold=0.04, horizon=str(YEARS))


def test_a_trial_of_the_stated_size_has_the_stated_cases(results):
    control_risk = risk_of(ELIGIBLE.alcohol, ELIGIBLE.bmi, YEARS).mean()
    treated_risk = risk_of(ELIGIBLE.alcohol, ELIGIBLE.bmi, YEARS, HAZARD_RATIO).mean()

    assert planned(results, "trial_eligible") == len(ELIGIBLE) < len(PEOPLE)
    assert planned(results, "trial_expected_cases") == pytest.approx(500 * (control_risk + treated_risk))
    assert planned(results, "trial_cases_needed") == 247


def log_rank_test_rejects(random, hazards, size):
    treated = np.arange(size) % 2
    onset = random.exponential(1 / (random.choice(hazards, size) * HAZARD_RATIO**treated))
    end = np.minimum(random.exponential(100, size), YEARS)

    latest_first = np.argsort(-np.minimum(onset, end))
    is_case = (onset < end)[latest_first]
    treated_share_at_risk = np.cumsum(treated[latest_first]) / np.arange(1, size + 1)
    score = (treated[latest_first] - treated_share_at_risk)[is_case].sum()
    variance = (treated_share_at_risk * (1 - treated_share_at_risk))[is_case].sum()
    return abs(score) > 1.96 * np.sqrt(variance)


def test_a_trial_of_the_sample_size_has_the_stated_power(results):
    random = np.random.default_rng(3)
    size = int(planned(results, "trial_sample_size"))
    hazards = 0.004 * np.exp(0.2 * ELIGIBLE.alcohol + 0.02 * ELIGIBLE.bmi).to_numpy()

    rejections = [log_rank_test_rejects(random, hazards, size) for _ in range(TRIALS)]

    assert np.mean(rejections) == pytest.approx(0.8, abs=3 * np.sqrt(0.8 * 0.2 / TRIALS))
