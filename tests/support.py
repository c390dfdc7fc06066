"""Small cohorts, models and look-ups that several test files use."""

from pathlib import Path

import numpy as np
import pandas as pd

import riskspark

ROOT = Path(__file__).resolve().parents[1]
FIXTURES = ROOT / "tests" / "fixtures"

FIXTURE_MODEL = {
    "name": "table",
    "type": "rates",
    "rates": FIXTURES / "rates.csv",
    "by": ["sex"],
    "coefficients": {"x": 0.6},
}


def flat(hazard=0.01, competing=0.02, start=0, end=None, **keys):
    """A model with constant hazards."""
    rates = pd.DataFrame({"start_age": [start], "end_age": [end], "hazard": [hazard]})
    if competing is not None:
        rates["competing_hazard"] = competing
    return {"name": "flat", "type": "rates", "rates": rates, **keys}


def cohort(**columns):
    """People aged 50 with ids from 1, unless the columns say otherwise."""
    rows = max(len(values) for values in columns.values() if np.ndim(values))
    return pd.DataFrame({"person_id": range(1, rows + 1), "entry_age": 50.0, **columns})


def validate(data, models=None, **keys):
    return riskspark.validate(data, models or flat(), **{"max_rejected": 1, **keys})


def score(data, models=None, **keys):
    return riskspark.score(data, models or flat(), **{"max_rejected": 1, **keys})


def rows(table, **where):
    for column, value in where.items():
        table = table[table[column] == value]
    return table


def one(table, **where):
    matching = rows(table, **where)
    assert len(matching) == 1, matching
    return matching.iloc[0]


def oe(results, grouping="overall", cause="disease", method="cumulative_hazard", **where):
    return rows(results.calibration, grouping=grouping, cause=cause, method=method, **where)


def pandas(frame):
    return frame if isinstance(frame, pd.DataFrame) else frame.toArrow().to_pandas()


def reasons(results):
    """person_id: "column: reason" for each rejected row."""
    rejected = pandas(results.rejected)
    return {row.person_id: f"{row.column}: {row.reason}" for row in rejected.itertuples()}


def _comparable(results, table):
    frame = pandas(getattr(results, table)).drop(columns="run_id")
    if table != "scores":
        return frame
    order = ["person_id", "model", "horizon", "scenario", "exam_id", "landmark"]
    return frame.sort_values(order, ignore_index=True)


def assert_same_numbers(
    left, right, tables=("calibration", "metrics", "coefficients", "curves", "scores"), fitted=False
):
    """A given model's scores must be identical to the bit. Sums, and so fits, differ by the order of adding."""
    for table in tables:
        is_exact = table == "scores" and not fitted
        tolerance = {"check_exact": True} if is_exact else {"rtol": 1e-9, "atol": 1e-11}
        pd.testing.assert_frame_equal(
            _comparable(left, table), _comparable(right, table), obj=table, **tolerance
        )


def given_risks(*columns, horizon=5):
    """Precomputed models named after their columns."""
    return [{"name": name, "type": "precomputed", "risk": {horizon: name}} for name in columns]


def metric(results, name, model=None, grouping="overall", **where):
    where |= {"model": model} if model else {}
    return one(results.metrics, metric=name, grouping=grouping, **where)


def curve(results, name, grouping="overall", **where):
    return rows(results.curves, curve=name, grouping=grouping, **where).sort_values(["x", "y"])


def tied_cohort(rows, seed):
    """Small and high in risk, with ties in time and in risk, weights, strata and clusters."""
    random = np.random.default_rng(seed)
    x = random.normal(size=rows)
    times = np.stack(
        [random.uniform(1, 12, rows), *random.exponential([[11], [18]] * np.exp([-0.6 * x, 0 * x]))]
    )
    event = times.argmin(axis=0)
    a, b = (
        np.round(0.05 + 0.8 / (1 + np.exp(0.8 - x - random.normal(0, sd, rows))), 1).clip(0.1)
        for sd in (1.5, 0.5)
    )
    return cohort(
        entry_age=random.integers(90, 130, rows) / 2,
        follow_up=np.ceil(2 * times.min(axis=0)) / 2,
        event=event,
        weight=np.where(event == 1, 1.0, random.uniform(1.5, 6, rows)),
        stratum=random.choice(["x", "y"], rows),
        psu=random.integers(0, 6, rows),
        site=random.choice(["north", "south"], rows),
        rr=np.round(np.exp(0.5 * x), 1),
        a=a,
        b=b,
    )


def family(*members, family_id="f"):
    """Each member is "id father mother sex", with - for a blank, or that and a dict of further columns."""
    people = []
    for member in members:
        text, further_columns = (member, {}) if isinstance(member, str) else member
        parts = [None if part == "-" else part for part in text.split()]
        links = dict(zip(("person_id", "father_id", "mother_id", "sex"), parts, strict=True))
        people.append(
            {"family_id": family_id, **links, "age": None, "breast_cancer_age": None, **further_columns}
        )
    return pd.DataFrame(people)


def woman(pedigrees=None, model="tyrer-cuzick", job=score, horizons=10, **columns):
    """The results for one woman, `her`, of the family f."""
    her = pd.DataFrame([{"person_id": "her", "family_id": "f", "entry_age": 45.0, **columns}])
    return job(her, model, pedigrees=pedigrees, horizons=horizons, engine="local")


def fit(data, model, **keys):
    """One model, named m, unless a list is given."""
    return riskspark.fit(data, model if isinstance(model, list) else {"name": "m", **model}, **keys)


def fixture_cohort(*design_columns):
    """The simulated cohort that R's answers are of, with any of its columns weight and psu."""
    people = pd.read_csv(FIXTURES / "cohort.csv").drop(columns="potential_follow_up")
    return people.merge(pd.read_csv(FIXTURES / "risks.csv")[["person_id", *design_columns]])


def estimates(results, fit="disease", column="estimate", **where):
    return rows(results.coefficients, fit=fit, **where)[column].to_numpy()


def in_periods(data):
    """Each person gets up to three rows, between which z changes."""
    parts = []
    for start, stop in ((0, 2), (2, 4.5), (4.5, 99)):
        part = data[data.follow_up > start]
        event = part.event.where(part.follow_up <= stop, 0)
        z = part.x + start * (part.person_id % 3)
        parts.append(part.assign(start=start, stop=part.follow_up.clip(upper=stop), event=event, z=z))
    return pd.concat(parts).drop(columns="follow_up")
