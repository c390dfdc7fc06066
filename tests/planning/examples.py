"""A model with a closed form, a population and look-ups that the tests of plan jobs share."""

import numpy as np
from support import cohort, fit, fixture_cohort, flat, metric

import riskspark

COEFFICIENTS = {"alcohol": 0.2, "bmi": 0.02}
LIFESTYLE = flat(0.004, 0.01, coefficients=COEFFICIENTS)
LIFESTYLE_TO_85 = flat(0.004, 0.01, end=85, coefficients=COEFFICIENTS)

EVERY_QUESTION = {
    "scenarios": {"lean": {"alcohol": 0, "bmi": {"at_most": 25}}},
    "treatments": {
        "drug": {
            "relative_risk": 0.5,
            "outcomes": {"stroke": {"rate": 0.003, "relative_risk": 1.6, "weight": 2}},
        }
    },
    "budget": {"share": [0.05, 0.3, 0.95], "assessment_cost": 0.02},
    "trial": {"hazard_ratio": 0.7, "thresholds": 0.04, "size": 1000},
    "group_by": "site",
}


def plan(data, models=LIFESTYLE, **keys):
    return riskspark.plan(data, models, **{"max_rejected": 1, **keys})


def value(results, name, **where):
    return metric(results, name, **where).estimate


def population(size=500):
    random = np.random.default_rng(1)
    return cohort(
        alcohol=random.poisson(1, size),
        bmi=random.normal(26, 4, size),
        site=random.choice(["a", "b"], size),
        weight=random.uniform(1, 3, size),
    )


def risk_of(alcohol, bmi, years, hazard_ratio=1.0):
    """The absolute risk by `LIFESTYLE`."""
    hazard = hazard_ratio * 0.004 * np.exp(0.2 * alcohol + 0.02 * bmi)
    return hazard / (hazard + 0.01) * -np.expm1(-(hazard + 0.01) * years)


def younger_people(*more_columns):
    return fixture_cohort(*more_columns).query("entry_age < 65")


def model_with_covariance():
    keys = {"type": "piecewise", "formula": "x", "breaks": [20, 60, 110], "risk_intervals": True}
    return fit(younger_people(), keys).models["m"]


def has_note(results, text):
    return any(text in note for note in results.notes)
