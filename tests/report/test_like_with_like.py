"""A model with hazards beside one of risks alone: the same risks get the same O/E where they are compared."""

import re

import numpy as np
import pytest
from support import cohort, flat, validate

import riskspark
from riskspark.pipelines.validate.report.verdicts import findings


@pytest.fixture(scope="module")
def people():
    """The hazard is the model's for five years, and three times that afterwards."""
    random = np.random.default_rng(1)
    x = random.normal(size=3000)
    hazard = 0.02 * np.exp(0.5 * x)
    onset = random.exponential(1 / hazard)
    onset = np.where(onset < 5, onset, 5 + (onset - 5) / 3)
    return cohort(
        x=x,
        risk=-np.expm1(-5 * hazard),
        follow_up=np.minimum(onset, 10),
        event=(onset < 10) * 1,
        site=random.choice(["a", "b"], 3000),
    )


MODELS = [
    flat(0.02, competing=0, coefficients={"x": 0.5}),
    {"name": "table", "type": "precomputed", "risk": {5: "risk"}},
]


@pytest.fixture(scope="module")
def results(people):
    return validate(people, MODELS, horizons=5, group_by=["site"])


def test_the_findings_give_both_models_one_verdict_and_then_the_hazards_own(results):
    of_hazards = findings(results.finished_run, "flat")
    of_risks = findings(results.finished_run, "table")

    assert of_hazards[0] == of_risks[0]
    assert "over 5 years" in of_hazards[0]
    assert any("O/E over all follow-up, which cannot be compared" in sentence for sentence in of_hazards)


def test_the_terminal_names_the_ratio_to_compare(results):
    first, second = re.findall(r"To compare the models, use (.*)", repr(results))

    assert first == second
    assert first.startswith("O/E over 5 years by aalen_johansen")


def test_the_figures_name_one_measure(results):
    assert riskspark.figures.deciles(results).axes[1].get_title("left") == "O/E over 5 years"
    assert riskspark.figures.forest(results).axes[0].get_title("left") == "O/E over 5 years"


def test_models_with_hazards_are_still_compared_over_all_follow_up(people):
    results = validate(people, [MODELS[0], MODELS[0] | {"name": "other"}], horizons=5)

    assert "To compare" not in repr(results)
    assert riskspark.figures.deciles(results).axes[1].get_title("left") == "O/E over all follow-up"


def test_a_shared_measure_that_is_biased_for_one_model_is_said_to_be(people):
    with_deaths = people.assign(event=people.event.mask(people.person_id % 10 == 0, 2))
    ignoring_death = flat(0.02, competing=None, coefficients={"x": 0.5})

    results = validate(with_deaths, [ignoring_death, MODELS[1]], horizons=5)

    assert findings(results.finished_run, "flat")[0].startswith(
        "The one measure that all the models share is biased"
    )
