"""Intervals cover near 95% in seeded simulation, against true values that are found by quadrature.

Each replicate is a group, and a stratum, of one run.
"""

import os

import numpy as np
import pandas as pd
import pytest
import true_values
from support import cohort, flat, validate
from true_values import BASELINE_HAZARD, CENSORING_TIMES, DEATH_HAZARD, ENTRY_AGES, HORIZON, THRESHOLD

REPLICATES = int(os.environ.get("RISKSPARK_REPLICATES", "120"))
COHORT_SIZE = 2500
SUBCOHORT_SIZE = 350
CONTROLS_PER_CASE = 2
MODELS = [flat(BASELINE_HAZARD, DEATH_HAZARD, name=name, relative_risk=name) for name in ("true", "noisy")]
SETTINGS = {
    "analyses": "all",
    "horizons": HORIZON,
    "thresholds": THRESHOLD,
    "risk_groups": THRESHOLD,
    "proportions": true_values.PROPORTION,
    "age_bands": 55,
    "methods": "cumulative_hazard",
}
COMPARED_METRICS = [
    *("c_index", "pooled_c_index", "auc", "age_stratified_auc"),
    *("brier", "scaled_brier", "log_score", "logistic_slope"),
    *("sensitivity", "specificity", "ppv", "npv", "net_benefit"),
    *("pcf", "pnf", "ipcf", "ipnf"),
]
METRICS = [
    *COMPARED_METRICS,
    *(f"{name}_difference" for name in COMPARED_METRICS),
    *("observed_risk", "observed_to_predicted", "logistic_in_the_large", "nri", "continuous_nri", "idi"),
]
CURVES = [
    "observed_hazard",
    "oe_count",
    "oe_hazard",
    "oe_net_risk_at_entry",
    "oe_net_risk_at_risk",
    "oe_absolute_risk",
]


def whole_cohort(random, size=COHORT_SIZE):
    x = random.normal(size=size)
    relative_risk = true_values.true_relative_risk(x)
    censoring_time = random.uniform(*CENSORING_TIMES, size)
    disease_time = random.exponential(1 / (BASELINE_HAZARD * relative_risk))
    death_time = random.exponential(1 / DEATH_HAZARD, size)
    times = np.stack([censoring_time, disease_time, death_time])
    return cohort(
        entry_age=random.uniform(*ENTRY_AGES, size),
        follow_up=np.ceil(times.min(axis=0) * 365) / 365,
        event=times.argmin(axis=0),
        true=relative_risk,
        noisy=true_values.noisy_relative_risk(x, random.normal(size=size)),
    )


def case_cohort(random):
    people = whole_cohort(random)
    in_subcohort = people.index < SUBCOHORT_SIZE
    is_case = people.event == 1
    weight_of_a_non_case = (~is_case).sum() / (in_subcohort & ~is_case).sum()
    return people.assign(weight=np.where(is_case, 1, weight_of_a_non_case))[in_subcohort | is_case]


def nested_case_control(random):
    """Draw controls for each case. Samuelsen's weight is one over the chance of ever being drawn."""
    people = whole_cohort(random)
    time = people.follow_up.to_numpy()
    is_case = (people.event == 1).to_numpy()
    is_drawn = is_case.copy()
    chance_never_drawn = np.where(is_case, 0.0, 1.0)
    for case in np.flatnonzero(is_case):
        at_risk = np.flatnonzero((time >= time[case]) & (np.arange(len(time)) != case))
        controls = min(CONTROLS_PER_CASE, len(at_risk))
        is_drawn[random.choice(at_risk, controls, replace=False)] = True
        chance_never_drawn[at_risk] *= 1 - controls / max(len(at_risk), 1)
    return people[is_drawn].assign(weight=1 / (1 - chance_never_drawn[is_drawn]))


DESIGNS = {"cohort": whole_cohort, "case_cohort": case_cohort, "nested_case_control": nested_case_control}


def replicated_sample(design):
    random = np.random.default_rng(1)
    people = pd.concat(DESIGNS[design](random).assign(replicate=k) for k in range(REPLICATES))
    return people.assign(person_id=range(len(people)))


def intervals_of_the_noisy_model(results, grouping):
    """Return the estimates and limits in each group, indexed by the measure's name."""
    metrics = results.metrics.query("metric in @METRICS and threshold != 0")
    curves = results.curves.query("curve in @CURVES and x == @HORIZON and cause == 'disease'")
    ratios = results.calibration.query("cause == 'disease'").assign(name="oe")
    tables = [
        metrics.rename(columns={"metric": "name"}),
        curves.rename(columns={"curve": "name", "y": "estimate"}),
        ratios.rename(columns={"oe": "estimate", "oe_lower": "lower", "oe_upper": "upper"}),
    ]
    columns = ["model", "grouping", "name", "estimate", "lower", "upper"]
    intervals = pd.concat(table[columns] for table in tables)
    return intervals[(intervals.model == "noisy") & (intervals.grouping == grouping)].set_index("name")


@pytest.mark.parametrize(
    "design", ["cohort", "case_cohort", pytest.param("nested_case_control", marks=pytest.mark.slow)]
)
def test_intervals_cover(design, monkeypatch, set_limits):
    set_limits(subgroups_with_curves=REPLICATES, time_curve_steps=1)
    # The decision curves are not checked here, and would take most of the time.
    monkeypatch.setattr("riskspark.statistics.analyses.decisions.curve_thresholds", lambda *_: [])
    sampling = None if design == "cohort" else {"design": design, "strata": "replicate"}

    results = validate(replicated_sample(design), MODELS, group_by="replicate", sampling=sampling, **SETTINGS)

    intervals = intervals_of_the_noisy_model(results, "replicate")
    truth = pd.Series(true_values.of_the_noisy_model())[intervals.index]
    is_covered = (intervals.lower <= truth) & (truth <= intervals.upper)
    coverage = is_covered.groupby(intervals.index).mean()
    print(f"{design}: mean {coverage.mean():.3f}, from {coverage.min():.3f} to {coverage.max():.3f}")
    assert len(coverage) == len(METRICS) + len(CURVES) + 1
    assert coverage.min() > 0.95 - 0.02 - 3 * np.sqrt(0.95 * 0.05 / REPLICATES), coverage.idxmin()
    assert coverage.mean() == pytest.approx(0.95, abs=0.02)
