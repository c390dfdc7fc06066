"""A treatment's other outcomes that are given by a rate, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from planning.examples import has_note, plan, value
from support import cohort, flat, given_risks

import riskspark


def drug(**source):
    return {"drug": {"relative_risk": 0.5, "outcomes": {"stroke": {"relative_risk": 1.5, **source}}}}


def strokes(results, method="treat_none", **where):
    return value(results, "expected_events", method=method, term="stroke", **where)


def absolute_risk(rate, death, years):
    return rate / (rate + death) * -np.expm1(-(rate + death) * years)


@pytest.mark.parametrize("rate", [0.005, 0.06])
def test_death_competes_with_a_harm_however_large_the_rate_times_the_years(rate):
    results = plan(cohort(entry_age=[75.0]), flat(0.01, 0.06), treatments=drug(rate=rate), horizons=20)

    harm = absolute_risk(rate, 0.06, 20)
    assert strokes(results) == pytest.approx(harm)
    net_benefit = 0.5 * absolute_risk(0.01, 0.06, 20) - (absolute_risk(1.5 * rate, 0.06, 20) - harm)
    assert value(results, "mean_net_benefit", method="treat_all") == pytest.approx(net_benefit)
    assert results.warnings.empty


def test_the_relative_risk_multiplies_a_rate_so_that_death_still_competes_among_the_treated():
    results = plan(cohort(entry_age=[75.0]), flat(0.01, 0.06), treatments=drug(rate=0.15), horizons=10)

    assert 1.5 * strokes(results) > 0.94
    assert strokes(results, "treat_all") == pytest.approx(absolute_risk(0.225, 0.06, 10))  # 0.744


def test_a_rate_is_a_model_with_that_rate_and_each_persons_own_mortality():
    rates = pd.DataFrame(
        {"start_age": [40, 70], "end_age": [70, 95], "hazard": [0.002, 0.004], "competing_hazard": [0.01, 0.07]}
    )
    model = {"name": "m", "type": "rates", "rates": rates, "coefficients": {"x": 1.0}}
    people = cohort(entry_age=[50.0, 66.0, 82.0], x=[0, 1, 2])
    keys = {"horizons": [10, "age:80"]}

    by_rate = plan(people, model, treatments=drug(rate=0.01), **keys)

    of_stroke = {"type": "rates", "rates": rates.assign(hazard=0.01)}
    by_model = plan(people, model, treatments=drug(model=of_stroke), **keys)
    for horizon in ("10", "age:80"):
        assert strokes(by_rate, horizon=horizon) == pytest.approx(strokes(by_model, horizon=horizon))


class WithRiskOfDeath(riskspark.RiskModel):
    def covers(self, horizon):
        return True

    def scores(self, people, horizon):
        return {
            "absolute_risk": np.full(len(people), absolute_risk(0.01, 0.06, 10)),
            "competing_absolute_risk": np.full(len(people), absolute_risk(0.06, 0.01, 10)),
        }


def test_a_model_of_risks_alone_can_give_the_risk_of_death():
    results = plan(cohort(entry_age=[75.0]), WithRiskOfDeath(), treatments=drug(rate=0.02), horizons=10)

    assert strokes(results) == pytest.approx(absolute_risk(0.02, 0.06, 10))
    assert results.warnings.empty


@pytest.mark.parametrize("model", [given_risks("r"), flat(competing=None)])
@pytest.mark.parametrize("age", [50.0, 75.0])
def test_a_model_that_says_nothing_of_death_gets_a_note_or_at_old_ages_a_warning(model, age):
    results = plan(cohort(r=[0.05], entry_age=age), model, treatments=drug(rate=0.02))

    assert strokes(results) == pytest.approx(-np.expm1(-0.1))
    assert results.warnings["check"].tolist() == (["harms_ignore_death"] if age == 75 else [])
    assert has_note(results, "says nothing of death") == (age == 50)
