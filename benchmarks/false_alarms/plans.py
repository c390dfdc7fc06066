"""Simulated plans and nested case-control samples. A sample's `people` are those of its source cohort."""

import sys
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import riskspark

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from nested_samples import RATES, as_case_control, nested_sample, source_cohort  # type: ignore[import-not-found]

MODEL = {"name": "true", "type": "rates", "rates": RATES, "coefficients": {"x": 0.7}}
ADJUSTED = {"adjust_for": "spline(entry_age) + C(centre)"}
WITH_SETS = {"matched_set": "set"}
WITH_AGE = {"x_with_age": 0.6}
WITH_CENTRE = {"x_with_centre": 0.6}
HARMFUL_CENTRE = {"log_ratio_of_centre": 0.7}
BOTH = ("age", "centre")


def trial(people: int, seed: int, threshold: float = 0.1, excess: float = 0.1) -> riskspark.Results:
    """Plan a trial of the share `excess` of the people. About a fifth have a risk above 0.1."""
    keys = {"hazard_ratio": 0.6, "thresholds": threshold, "size": int(excess * people)}
    drug = {"relative_risk": 0.5, "outcomes": {"stroke": {"rate": 0.01, "relative_risk": 1.5}}}
    return riskspark.plan(
        source_cohort(people, seed), MODEL, trial=keys, treatments={"drug": drug}, engine="local"
    )


def case_control(
    matched_on: tuple[str, ...], truth: dict[str, float], keys: dict[str, Any], people: int, seed: int
) -> riskspark.Results:
    """Fit a nested sample, whose attributable risk is by age."""
    sample = nested_sample(source_cohort(people, seed, **truth), matched_on)
    model = {"type": "case_control", "formula": "x", "rates": RATES, "attributable_risk_ages": [62], **keys}
    return riskspark.fit(as_case_control(sample, "matched_set" in keys), model, engine="local")


def update(matched_on: tuple[str, ...], people: int, seed: int) -> riskspark.Results:
    """Add a null marker that rises with age, by an offset."""
    study = as_case_control(nested_sample(source_cohort(people, seed), matched_on), keeps_sets=False)
    model = {"type": "updated", "model": MODEL, "markers": "z", "design": "case_control"}
    return riskspark.fit(study, model, engine="local")


def matched_cohort(people: int, seed: int) -> riskspark.Results:
    """Validate a cohort in sets that have about one case each, which is most like a nested sample."""
    cohort = source_cohort(people, seed).assign(match_id=np.arange(people) // 20 + seed * people)
    return riskspark.validate(cohort, MODEL, analyses="calibration", horizons=2, engine="local")


def sample_as_cohort(people: int, seed: int) -> riskspark.Results:
    """Validate a nested sample without its weights."""
    sample = nested_sample(source_cohort(people, seed)).drop_duplicates("person_id")
    return riskspark.validate(sample, MODEL, analyses="calibration", horizons=2, engine="local")


SOUND = {
    "trial": trial,
    "matched sets": partial(case_control, BOTH, WITH_AGE | HARMFUL_CENTRE, WITH_SETS),
    "unmatched": partial(case_control, (), {}, {"formula": "x + C(centre)"}),
    "adjusted": partial(case_control, (), WITH_CENTRE, ADJUSTED),
    "update": partial(update, ()),
    "matched cohort": matched_cohort,
}
FAULTY = {
    "too_few_eligible": partial(trial, excess=0.5),
    "age_not_adjusted": partial(case_control, (), WITH_AGE, {}),
    "age_not_adjusted: matching ignored": partial(case_control, ("age",), WITH_AGE, {}),
    "age_not_adjusted: update": partial(update, ("age",)),
    "level_misses_a_factor": partial(case_control, BOTH, WITH_CENTRE | HARMFUL_CENTRE, WITH_SETS),
    "matched_factor_in_model": partial(case_control, BOTH, HARMFUL_CENTRE, {"formula": "x + C(centre)"}),
    "matched_sets_ignored": sample_as_cohort,
}
