"""A model of each type that a cohort can be fitted to."""

from support import FIXTURE_MODEL, fixture_cohort, flat

DATA = fixture_cohort()
RATES = flat()["rates"]
MODELS = [
    {
        "name": "cox",
        "type": "cox",
        "formula": "x + spline(bmi, df=2) + x:cut(attained_age, [65])",
        "strata": "sex",
    },
    {
        "name": "since",
        "type": "cox",
        "formula": "x + entry_age",
        "time_scale": "follow_up",
        "risk_intervals": True,
    },
    {
        "name": "bands",
        "type": "piecewise",
        "formula": "x + C(sex)",
        "breaks": [40, 60, 70, 100],
        "risk_intervals": True,
    },
    {"name": "fg", "type": "fine_gray", "formula": "x + entry_age", "risk_intervals": True},
    {
        "name": "joined",
        "type": "cox",
        "formula": "x + C(site)",
        "rates": RATES,
        "reference": DATA[["x", "site"]][:150],
    },
    {"name": "scaled", "type": "recalibrated", "model": FIXTURE_MODEL, "breaks": [40, 65, 85]},
    {
        "name": "bruzzi",
        "type": "recalibrated",
        "model": FIXTURE_MODEL,
        "method": "attributable_risk",
        "breaks": [40, 65, 85],
    },
    {"name": "line", "type": "recalibrated", "model": FIXTURE_MODEL, "method": "logistic"},
]


BY_NAME = {model["name"]: model for model in MODELS}
