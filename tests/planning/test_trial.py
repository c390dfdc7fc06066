"""The size of a trial, against a closed form and simulated trials."""

import numpy as np
import pytest
from planning.examples import plan, population, risk_of, value
from scipy import stats
from support import cohort, flat, given_risks

HAZARD_RATIO = 0.7
YEARS = 20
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
    assert planned(results, "trial_cases_needed") == pytest.approx(247, rel=0.03)  # By Schoenfeld's formula.


def simulated_power(hazards, years, death, size, hazard_ratio, treated_share, trials):
    """The share of trials in which the log-rank test rejects. Each draws its people from those given."""
    random = np.random.default_rng(3)
    treated = np.arange(size) < round(size * treated_share)
    people = random.integers(len(hazards), size=(trials, size))
    onset = random.exponential(1 / (np.asarray(hazards)[people] * hazard_ratio**treated))
    end = np.minimum(random.exponential(1 / death, people.shape), np.broadcast_to(years, len(hazards))[people])

    latest_first = np.argsort(-np.minimum(onset, end))
    is_case = np.take_along_axis(onset < end, latest_first, axis=1)
    treated_share_at_risk = np.cumsum(treated[latest_first], axis=1) / np.arange(1, size + 1)
    score = (is_case * (treated[latest_first] - treated_share_at_risk)).sum(axis=1)
    variance = (is_case * treated_share_at_risk * (1 - treated_share_at_risk)).sum(axis=1)
    return np.mean(abs(score) > 1.96 * np.sqrt(variance))


@pytest.mark.parametrize(
    ("hazard_ratio", "treated_share", "hazard", "death", "horizon"),
    [
        (0.5, 1 / 3, 0.02, 0.01, 10),
        (0.35, 1 / 3, 0.01, 0.01, 10),
        (0.35, 0.75, 0.01, 0.01, 10),
        (0.15, 0.5, 0.005, 0.01, 10),
        (2.5, 0.25, 0.02, 0.01, 10),
        (0.4, 1 / 3, 0.15, 0.1, 10),
        (0.4, 0.25, 0.05, 0.03, "age:75"),
    ],
)
def test_a_trial_of_the_sample_size_has_the_stated_power(hazard_ratio, treated_share, hazard, death, horizon):
    random = np.random.default_rng(0)
    people = cohort(x=random.normal(size=300), entry_age=random.uniform(45, 74, 300))
    model = flat(hazard, death, coefficients={"x": 0.9})
    trial = {"hazard_ratio": hazard_ratio, "treated_share": treated_share, "size": 150}

    results = plan(people, model, trial=trial, horizons=horizon)

    years = 10 if horizon == 10 else 75 - people.entry_age
    design = (hazard * np.exp(0.9 * people.x), years, death)
    size = int(value(results, "trial_sample_size"))
    assert simulated_power(*design, size, hazard_ratio, treated_share, 6000) == pytest.approx(0.8, abs=0.02)
    power_of_150 = simulated_power(*design, 150, hazard_ratio, treated_share, 6000)
    assert value(results, "trial_power") == pytest.approx(power_of_150, abs=0.02)


def test_a_model_of_risks_alone_has_the_power_of_a_trial_without_deaths():
    risks = np.linspace(0.05, 0.8, 300)
    trial = {"hazard_ratio": 0.35, "treated_share": 1 / 3, "size": 100}

    results = plan(cohort(r=risks), given_risks("r"), trial=trial)

    simulated = simulated_power(-np.log1p(-risks) / 5, 5, 1e-9, 100, 0.35, 1 / 3, 10_000)
    assert value(results, "trial_power") == pytest.approx(simulated, abs=0.02)


@pytest.mark.parametrize("risk", [1e-6, 0.1])
def test_a_weak_effect_needs_the_cases_of_schoenfelds_formula(risk):
    trial = {"hazard_ratio": 0.98, "power": 0.9, "alpha": 0.01}

    results = plan(cohort(r=[risk]), given_risks("r"), trial=trial)

    schoenfeld = 4 * (stats.norm.ppf(0.995) + stats.norm.ppf(0.9)) ** 2 / np.log(0.98) ** 2
    assert value(results, "trial_cases_needed") == pytest.approx(schoenfeld, rel=0.001)


def test_no_size_is_given_where_the_arms_cannot_differ():
    results = plan(cohort(r=[1.0]), given_risks("r"), trial={"hazard_ratio": 0.5})

    assert "trial_sample_size" not in set(results.metrics.metric)


def warnings_on(eligible, weight=1.0, **trial):
    people = cohort(r=np.where(np.arange(2000) < eligible, 0.1, 0.01), weight=weight)
    results = plan(people, given_risks("r"), trial={"hazard_ratio": 0.6, "thresholds": 0.05, **trial})
    assert set(results.warnings["check"]) <= {"too_few_eligible"}
    return " ".join(results.warnings.message)


def test_a_trial_that_is_larger_than_the_eligible_people_gets_a_warning():
    assert "size of 1,000 is more than the people who are eligible at a risk of 0.05" in warnings_on(
        200, size=1000
    )
    assert not warnings_on(200, size=200)
    assert not warnings_on(200, weight=5.0, size=1000)


def test_a_trial_that_rests_on_few_rows_gets_a_warning_whatever_their_weight():
    assert "Too few rows" in warnings_on(16, weight=1000.0, size=5000)
    assert "Too few rows" in warnings_on(16)
    assert not warnings_on(200)


def test_the_warning_of_too_few_eligible_says_each_thing_once():
    people = cohort(r=np.linspace(0.01, 0.2, 200))
    trial = {"hazard_ratio": 0.6, "size": 5000, "thresholds": [0.19, 0.195]}

    (message,) = plan(people, given_risks("r"), trial=trial).warnings.message

    sentences = message.split(". ")
    assert len(set(sentences)) == len(sentences)
    assert "at any risk, and at a risk of 0.19 or more, and at a risk of 0.195 or more" in sentences[0]
    assert message.count("Too few rows") == 1
