"""The check of a validation's data takes one pass, and raises what the validation would."""

import numpy as np
import pytest

from riskspark import RiskSparkError
from riskspark.core.statistic import compute
from riskspark.inputs.values import Labels
from riskspark.statistics.batch import Batch
from riskspark.statistics.sampling import sampling_units
from riskspark.statistics.settings import ValidationSettings
from riskspark.statistics.validation import check_data

THREE_SITES = Labels(np.array([0, 1, 2, 2]), ["east", "north", "west"])
ONE_CLUSTER = Labels(np.zeros(4, dtype=np.int64), ["only"])
FOUR_CASES = Batch(
    entry_age=np.full(4, 50.0),
    follow_up=np.ones(4),
    event=np.ones(4, dtype=np.int8),
    horizon=np.full(4, 5.0),
    labels={"site": THREE_SITES},
    units=sampling_units([ONE_CLUSTER], 4),
)


def check(**keys):
    job = ValidationSettings(horizons=5, group_by="site", **keys)
    passes = []

    def make_pass(statistic):
        passes.append(statistic)
        return statistic.summarise(FOUR_CASES)

    notes = compute(check_data(job, [], job.wanted, [], weighted=False), make_pass)
    assert len(passes) == 1
    return notes


@pytest.mark.parametrize(
    ("limits", "keys", "message"),
    [
        ({"groups": 2}, {}, "site has more than 2 values"),
        ({"covariate_levels": 2}, {"calibration_covariates": {"site": "categorical"}}, "more than 2 values"),
        ({"subgroups": 2}, {"analyses": "discrimination"}, "site has 3 values"),
        ({"events_on_driver": 3}, {"analyses": "discrimination"}, "more than 3: leave them out"),
        ({}, {"sampling": {"design": "survey", "cluster": "psu"}}, "names one cluster"),
    ],
)
def test_what_the_first_pass_would_refuse_is_refused(set_limits, limits, keys, message):
    set_limits(**limits)

    with pytest.raises(RiskSparkError, match=message):
        check(**keys)


def test_what_would_be_left_out_is_noted(set_limits):
    assert check() == []

    set_limits(subgroups=2)

    assert check() == ["site has more than 2 values, so it gets only O/E."]
