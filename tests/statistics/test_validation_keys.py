"""A key of a validation is an error only if it asks for something that will not be done."""

import pytest

from riskspark.statistics.settings import ValidationSettings

ASKING_FOR_NOTHING = [
    {"quintiles": False},
    {"calibration_covariates": {}},
    {"methods": None},
    {"thresholds": None},
    {"costs": None},
]


@pytest.mark.parametrize("keys", ASKING_FOR_NOTHING)
def test_a_key_that_asks_for_nothing_needs_no_analysis(keys):
    settings = ValidationSettings(horizons=5, analyses="discrimination", **keys)

    settings.check_validation_keys()

    assert not settings.asks_for("calibration")
    assert not settings.asks_for("decisions")


def test_a_key_that_asks_for_something_needs_its_analysis():
    settings = ValidationSettings(horizons=5, analyses="discrimination", quintiles=True)

    with pytest.raises(ValueError, match="quintiles is for calibration"):
        settings.check_validation_keys()
