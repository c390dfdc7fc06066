"""Every measure that a validation writes is defined, and its interval keeps to the measure's range."""

import pytest
from support import cohort, flat, given_risks, metric, tied_cohort, validate

from riskspark.core.metrics import find_metric
from riskspark.statistics.settings import ValidationSettings

ANALYSES = [name for name in ValidationSettings(horizons=5, analyses="all").wanted if name != "calibration"]
COSTS = {"false_negative": 9, "false_positive": 1}


@pytest.mark.parametrize("people", [8, 25, 300])
def test_every_limit_lies_in_the_range_of_its_measure(people):
    models = [flat(0.1, 0.05, relative_risk="rr"), *given_risks("a", "b")]

    results = validate(tied_cohort(people, 2), models, analyses=ANALYSES, costs=COSTS, group_by="site")

    for table, column in (("metrics", "metric"), ("curves", "curve")):
        for name, rows in getattr(results, table).groupby(column):
            spec = find_metric(name, table)
            assert spec is not None, name
            assert not (rows.lower < spec.lowest).any(), name
            assert not (rows.upper > spec.highest).any(), name


def test_the_lower_limit_of_a_brier_score_stops_at_zero():
    people = cohort(follow_up=[1] * 5 + [6] * 15, event=[1] * 5 + [0] * 15, r=[0.01] + [0.99] * 4 + [0.01] * 15)

    brier = metric(validate(people, given_risks("r"), analyses="accuracy"), "brier")

    assert brier.estimate - 1.96 * brier.se < 0
    assert brier.lower == 0
