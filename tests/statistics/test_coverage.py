"""Intervals cover near 95% in seeded simulation. Each replicate is a group, and a stratum, of one run."""

import os
from functools import cache

import numpy as np
import pandas as pd
import pytest
from support import cohort, flat, validate

REPLICATES = int(os.environ.get("RISKSPARK_REPLICATES", "120"))
MODELS = [flat(0.012, 0.02, name=name, relative_risk=name) for name in ("true", "noisy")]
SETTINGS = {
    "thresholds": 0.08,
    "risk_groups": 0.08,
    "proportions": 0.4,
    "age_bands": 55,
    "methods": "cumulative_hazard",
}
METRICS = [
    *("c_index", "pooled_c_index", "auc", "age_stratified_auc", "brier", "scaled_brier", "log_score"),
    *(
        "sensitivity",
        "specificity",
        "ppv",
        "npv",
        "net_benefit",
        "pcf",
        "pnf",
        "ipcf",
        "ipnf",
        "logistic_slope",
    ),
]
METRICS += [f"{name}_difference" for name in METRICS]
METRICS += ["observed_risk", "observed_to_predicted", "logistic_in_the_large", "nri", "continuous_nri", "idi"]
CURVES = [
    "observed_hazard",
    "oe_count",
    "oe_hazard",
    "oe_net_risk_at_entry",
    "oe_net_risk_at_risk",
    "oe_absolute_risk",
]


def population(random, rows):
    x = random.normal(size=rows)
    rr = np.exp(0.8 * x)
    times = np.stack(
        [random.uniform(2, 12, rows), random.exponential(1 / (0.012 * rr)), random.exponential(50, rows)]
    )
    return cohort(
        entry_age=random.uniform(45, 60, rows),
        follow_up=np.ceil(times.min(axis=0) * 365) / 365,
        event=times.argmin(axis=0),
        true=rr,
        noisy=np.exp(0.6 * x + 0.5 * random.normal(size=rows)),
    )


def case_cohort(random):
    people = population(random, 2500)
    drawn, case = people.index < 350, people.event == 1
    return people.assign(weight=np.where(case, 1, (~case).sum() / (drawn & ~case).sum()))[drawn | case]


def nested_case_control(random, controls=2):
    """With Samuelsen's weights: one over the chance of ever being drawn as a control."""
    people = population(random, 2500)
    time, case = people.follow_up.to_numpy(), (people.event == 1).to_numpy()
    drawn, missed = case.copy(), np.ones(len(people))
    for index in np.flatnonzero(case):
        others = np.flatnonzero((time >= time[index]) & (np.arange(len(time)) != index))
        drawn[random.choice(others, min(controls, len(others)), replace=False)] = True
        missed[others] *= 1 - min(controls / max(len(others), 1), 1)
    return people[drawn].assign(weight=1 / (1 - np.where(case, 0, missed)[drawn]))


DESIGNS = {
    "cohort": lambda random: population(random, 2500),
    "case_cohort": case_cohort,
    "nested_case_control": nested_case_control,
}


def estimates(results, grouping):
    """For the second model, by name and group."""
    metrics = results.metrics.query("metric in @METRICS and threshold != 0").rename(columns={"metric": "name"})
    curves = results.curves.query("curve in @CURVES and x == 5 and cause == 'disease'")
    ratios = results.calibration.query("cause == 'disease'").assign(name="oe")
    tables = [
        metrics,
        curves.rename(columns={"curve": "name", "y": "estimate"}),
        ratios.rename(columns={"oe": "estimate", "oe_lower": "lower", "oe_upper": "upper"}),
    ]
    found = pd.concat(table[["model", "grouping", "name", "estimate", "lower", "upper"]] for table in tables)
    return found[(found.model == "noisy") & (found.grouping == grouping)].set_index("name")


@cache
def truth():
    people = population(np.random.default_rng(0), 400_000)
    return estimates(validate(people, MODELS, analyses="all", **SETTINGS), "overall").estimate


@pytest.mark.parametrize(
    "design", ["cohort", "case_cohort", pytest.param("nested_case_control", marks=pytest.mark.slow)]
)
def test_intervals_cover(design, monkeypatch):
    monkeypatch.setattr("riskspark.statistics.analyses.MOST_WITH_CURVES", REPLICATES)
    monkeypatch.setattr("riskspark.statistics.analyses.curve_thresholds", lambda *_: [])
    monkeypatch.setattr("riskspark.statistics.calibration.time_curves.MOST_STEPS", 1)
    random = np.random.default_rng(1)
    people = pd.concat(DESIGNS[design](random).assign(replicate=k) for k in range(REPLICATES))
    people["person_id"] = range(len(people))
    sampling = None if design == "cohort" else {"design": design, "strata": "replicate"}
    results = validate(people, MODELS, analyses="all", group_by="replicate", sampling=sampling, **SETTINGS)
    found = estimates(results, "replicate")
    true = truth()[found.index]
    coverage = ((found.lower <= true) & (true <= found.upper)).groupby("name").mean()
    print(f"{design}: mean {coverage.mean():.3f}, from {coverage.min():.3f} to {coverage.max():.3f}")
    assert len(coverage) == len(METRICS) + len(CURVES) + 1
    assert coverage.min() > 0.95 - 0.02 - 3 * np.sqrt(0.95 * 0.05 / REPLICATES), coverage.idxmin()
    assert coverage.mean() == pytest.approx(0.95, abs=0.02)
