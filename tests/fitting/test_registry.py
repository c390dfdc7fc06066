"""A new fit is a class and one line in the registry."""

import numpy as np
import pytest
from support import estimates, fit, fixture_cohort, score

from riskspark import RiskSparkError
from riskspark.core.arrays import DISEASE
from riskspark.core.settings import Settings
from riskspark.core.statistic import Total, together
from riskspark.fitting.fitter import Estimates, Fitted, Fitter, without_fold
from riskspark.fitting.registry import FIT_TYPES, FitType
from riskspark.formulas.formula import Formula, Predictor
from riskspark.formulas.time_scale import TimeScale
from riskspark.inputs.strata import Strata
from riskspark.models.fitted.baseline import Baseline
from riskspark.models.fitted.proportional import CauseSpecific

DATA = fixture_cohort()


class ConstantRateKeys(Settings):
    multiplier: float = 1.0


class ConstantRateFitter(Fitter):
    """One hazard for everyone at all ages: the cases over the person-years."""

    def __init__(self, keys, setup):
        self._multiplier = keys.multiplier

    def fit(self, summary, context):
        return together(*(self._fit_without(left_out) for left_out in context.left_out))

    def _fit_without(self, left_out):
        def cases_and_years(batch):
            kept = without_fold(left_out, batch)
            return np.array([np.sum(kept.event == DISEASE), kept.follow_up.sum()])

        cases, years = yield Total(cases_and_years)
        rate = self._multiplier * cases / years
        no_terms = Predictor(Formula("1", (), ()), np.zeros(0), np.zeros(0))
        baseline = Baseline.of_rates(np.array([0.0, 120.0]), np.full((1, 1, 1), rate))
        model = CauseSpecific("constant_rate", TimeScale("age"), Strata(), [no_terms], baseline)
        return Fitted(model, [Estimates("rate", ["all ages"], np.log([rate]), np.array([[1 / cases]]))])


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(FIT_TYPES, "constant_rate", FitType(ConstantRateKeys, ConstantRateFitter))


def test_a_new_fit_is_reported_saved_and_scored(tmp_path):
    rate = 2 * (DATA.event == DISEASE).sum() / DATA.follow_up.sum()

    results = fit(DATA, {"type": "constant_rate", "multiplier": 2})

    assert estimates(results, "rate") == pytest.approx(np.log(rate))
    saved = results.models["m"].save(tmp_path / "m.json")
    assert score(DATA[:1], saved, horizons=5).scores.cumulative_hazard.item() == pytest.approx(5 * rate)


def test_a_new_fit_is_cross_validated():
    results = fit(DATA, {"type": "constant_rate"}, folds=3, analyses="calibration")

    assert results.scores.cumulative_hazard.round(10).nunique() == 3


def test_a_new_fit_s_keys_are_checked():
    with pytest.raises(RiskSparkError, match=r"models.m: unknown key 'multiplyer'. Did you mean 'multiplier'"):
        fit(DATA, {"type": "constant_rate", "multiplyer": 2})
