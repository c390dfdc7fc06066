"""The analyses that the job key `analyses` can name. A new one is a module beside this, and a line below."""

from collections import Counter
from collections.abc import Sequence
from typing import TypeVar

from riskspark.statistics.analyses import (
    accuracy,
    age_specific,
    calibration,
    comparison,
    concentration,
    decisions,
    discrimination,
    horizon_calibration,
    time_curves,
)
from riskspark.statistics.analyses.base import Analysis, Step

_IN_ORDER = (
    calibration.ANALYSIS,
    horizon_calibration.ANALYSIS,
    time_curves.ANALYSIS,
    discrimination.ANALYSIS,
    accuracy.ANALYSIS,
    decisions.ANALYSIS,
    comparison.ANALYSIS,
    age_specific.ANALYSIS,
    concentration.ANALYSIS,
)
ANALYSES: dict[str, Analysis] = {analysis.name: analysis for analysis in _IN_ORDER}
"""The analyses by name. Steps of one class write their rows in this order."""

StepKind = TypeVar("StepKind", bound=Step)


def steps_of(names: Sequence[str], kind: type[StepKind]) -> list[StepKind]:
    """Return these analyses' steps of one class, each once. A step that analyses share comes last."""
    listings = Counter(step for analysis in ANALYSES.values() for step in analysis.steps)
    steps: list[StepKind] = []
    for name in names:
        steps += [step for step in ANALYSES[name].steps if isinstance(step, kind) and step not in steps]
    return sorted(steps, key=lambda step: listings[step] > 1)


def holding_events(names: Sequence[str]) -> list[str]:
    """Return those of these analyses that need every event on the driver."""
    return [name for name in names if ANALYSES[name].holds_events]
