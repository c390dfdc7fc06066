"""What a page's findings say of warnings, and of hazards that are not proportional. The data are simulated."""

import numpy as np
import pytest
from support import cohort, fit, flat, validate

from riskspark.pipelines.fit.report.page import _findings
from riskspark.pipelines.validate.report.verdicts import findings
from riskspark.report.warnings import doubt_of_findings


def people(shape_of_death=1.0, size=2_000):
    """The hazard of death has this Weibull shape where x is 1, and is constant where x is 0."""
    random = np.random.default_rng(1)
    x = np.arange(size) % 2
    death = 10 * random.weibull(np.where(x, shape_of_death, 1.0))
    times = np.stack([np.full(size, 10.0), random.exponential(30, size), death])
    return cohort(x=x, follow_up=times.min(axis=0), event=times.argmin(axis=0))


def test_findings_open_with_the_warning_that_puts_them_in_doubt():
    data = people()
    sound = validate(data, flat(), analyses="calibration").finished_run
    data.loc[data.index[data.event == 1][:80], "follow_up"] = np.nan
    doubtful = validate(data, flat(), analyses="calibration").finished_run

    assert "in doubt: see the warning events_rejected" in findings(doubtful, doubtful.models[0])[0]
    assert "in doubt" not in " ".join(findings(sound, sound.models[0]))


def test_a_warning_about_another_model_or_other_numbers_casts_no_doubt():
    rows = [{"check": "thin_risk_set", "model": "a"}, {"check": "few_cases", "model": None}]

    assert "the warning thin_risk_set above" in doubt_of_findings(rows, "a")[0]
    assert doubt_of_findings(rows, "b") == []


@pytest.mark.parametrize("keys", [{}, {"folds": 2, "analyses": "calibration"}])
def test_a_fits_findings_name_the_cause_whose_hazards_are_not_proportional(keys):
    cox = {"type": "cox", "formula": "x", "time_scale": "follow_up"}

    crossing = str(_findings(fit(people(3.0), cox, **keys).finished_run, "m"))
    proportional = str(_findings(fit(people(), cox, **keys).finished_run, "m"))

    assert "hazards of the competing event are not proportional" in crossing
    assert crossing.count("not proportional") == 1
    assert "not proportional" not in proportional
