"""What the statistics of a plan job see of a batch of people."""

from dataclasses import dataclass, field, fields
from typing import Self

from riskspark.core.arrays import Floats, Mask
from riskspark.core.horizons import Horizon
from riskspark.models.fitted.proportional import RiskFactors
from riskspark.statistics.batch import Batch


@dataclass(frozen=True)
class Outlook:
    """One model's risks over one horizon. A risk is NaN for someone who has none there."""

    has_risk: Mask
    """Who has all of the risks below. The results at this horizon are of these people alone.

    At the job's first horizon that is everyone, because anyone else is rejected.
    """
    years: Floats
    """The years from entry to the horizon, which are 0 for someone who has no risk there."""
    risk: Floats
    """The absolute risk of the disease, as things are."""
    scenario_risks: dict[str, Floats]
    """The risk under each scenario."""
    other_outcomes: dict[str, Floats]
    """For each treatment, the chance of each of its other outcomes without it, as [outcome, person]."""
    other_outcomes_if_treated: dict[str, Floats]
    """The same chances with the treatment."""
    risk_in_treated_arm: Floats | None
    """The risk in the treated arm of the trial, if the job has one."""
    allows_for_death: bool
    """Whether the model gives a risk of the competing event, which then also competes with other outcomes."""


Outlooks = dict[tuple[str, Horizon], Outlook]
"""The outlooks by model and horizon."""
RiskFactorsByScenario = dict[tuple[str, str | None], RiskFactors]
"""What each model that has a covariance reads of the people, by model and scenario. None is no scenario."""


@dataclass(frozen=True)
class PlanBatch(Batch):
    """Some of the accepted people, with their risks as they are and as prevention would make them."""

    outlooks: Outlooks = field(default_factory=dict)
    risk_factors: RiskFactorsByScenario = field(default_factory=dict)

    @classmethod
    def of(cls, batch: Batch, outlooks: Outlooks, risk_factors: RiskFactorsByScenario) -> Self:
        """Return a batch with these additions."""
        members = {member.name: getattr(batch, member.name) for member in fields(batch)}
        return cls(**members, outlooks=outlooks, risk_factors=risk_factors)
