"""The absolute risk of a treatment's other outcome, from its yearly rate and the model's hazard of death.

With the rate h and the chance S(t) of being alive t years after entry, the risk over T years is the integral
from 0 to T of h exp(-h t) S(t). Death is the competing event of the disease's model. The disease itself does
not stop a person from having another outcome.
"""

from functools import partial

import numpy as np
from scipy.special import exprel

from riskspark.core.arrays import Floats, over
from riskspark.core.checks import CheckSpec, define_check
from riskspark.core.horizons import Horizon
from riskspark.core.notes import Note
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, Total
from riskspark.kernels.hazards import integrate
from riskspark.models.hazards import CohortHazards, Scores
from riskspark.pipelines.plan.people import PlanBatch

MORTALITY_AT_50 = 0.003
DOUBLING_YEARS = 8.0
"""With the yearly mortality at 50, this is a rough life table. It only decides whether the check fires."""
LIKELY_DEATH = 0.1
"""Where death before the horizon is this likely, ignoring it overstates a risk by about 5%."""
SHARE_THAT_MATTERS = 0.05
_ALMOST_CERTAIN = 1 - 1e-12

HARMS_IGNORE_DEATH = define_check(
    CheckSpec(
        name="harms_ignore_death",
        fires_when="A treatment's outcome is given by `rate`, and the disease's model says nothing of death. "
        "At least 5% of the people have a chance above 10% of dying before the horizon, at a mortality of "
        "0.3% a year at age 50 that doubles every 8 years.",
        puts_in_doubt="That outcome's expected events are too high, which moves the net benefit, the benefit "
        "threshold and the share treated.",
        remedy="Give the outcome a `model` with a competing hazard, or its `risk`, in place of `rate`.",
    )
)


def risk_from_rate(rate: float, scores: Scores, hazards: CohortHazards | None) -> Floats:
    """Return each person's absolute risk of an outcome, over the years that the disease's `scores` cover."""
    years = np.nan_to_num(scores["end_age"] - scores["entry_age"])
    if hazards is None:
        outcome_hazard = rate * years
        return outcome_hazard * exprel(-(outcome_hazard + _cumulative_hazard_of_death(scores)))
    of_disease = hazards.factored
    of_outcome = of_disease.with_baseline(0, np.full(of_disease.baselines[0].shape, rate))
    of_outcome = of_outcome.with_relative(0, np.ones(of_disease.relatives[0].shape))
    return integrate(of_outcome, np.nan_to_num(scores["entry_age"]), years).absolute_risk[0]


def _cumulative_hazard_of_death(scores: Scores) -> Floats | float:
    """Return it for a model of risks alone, taking both hazards as constant. Without a risk of death it is 0.

    If r and c are the absolute risks of the disease and of death, it is -log(1 - r - c) c / (r + c).
    """
    if "competing_absolute_risk" not in scores:
        return 0.0
    c = scores["competing_absolute_risk"]
    either = scores["absolute_risk"] + c
    return -np.log1p(-np.minimum(either, _ALMOST_CERTAIN)) * over(c, either)


def _people_who_may_die(model: str, horizon: Horizon, batch: PlanBatch) -> Floats:
    """Return the weight of all the people, and of those who are likely to die. It is 0 if death is known."""
    outlook = batch.outlooks[model, horizon]
    if outlook.allows_for_death:
        return np.zeros(2)
    growth = np.log(2) / DOUBLING_YEARS
    mortality_at_entry = MORTALITY_AT_50 * np.exp(growth * (batch.entry_age - 50))
    chance_of_death = -np.expm1(-mortality_at_entry * np.expm1(growth * outlook.years) / growth)
    return np.array([batch.weight @ outlook.has_risk, batch.weight @ (chance_of_death > LIKELY_DEATH)])


def check_death_is_known(model: str, horizon: Horizon) -> Computation[ResultRows]:
    """Say so if the outcomes that are given by `rate` ignore death: by a warning, where that matters."""
    people, likely_to_die = yield Total(partial(_people_who_may_die, model, horizon))
    rows = ResultRows()
    if likely_to_die > SHARE_THAT_MATTERS * people:
        template = (
            "{model} says nothing of death, so the outcomes that are given by `rate` ignore it, though at "
            "these ages many die before the horizon {horizon}. Those outcomes' expected events are too "
            "high, which moves the net benefit. Give each a `model` with a competing hazard, or its `risk`."
        )
        rows.notes.append(HARMS_IGNORE_DEATH.warning(template, model=model, horizon=str(horizon)))
    elif people:
        template = "{model} says nothing of death, so the outcomes that are given by `rate` ignore it."
        rows.notes.append(Note("rates_ignore_death", template, model=model))
    return rows
