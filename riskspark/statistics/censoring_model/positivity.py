"""The check that people of every kind have a chance of being followed to the horizon.

Weights can let those who stay stand only for people who are like them. Where G is 0 or nearly so, as under an
age limit or at a site that opened late, nobody stays to do that, or the few who do outweigh the rest.
"""

from dataclasses import dataclass, fields
from functools import partial
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import Ints
from riskspark.core.checks import CheckSpec, define_check
from riskspark.core.horizons import Horizon
from riskspark.core.notes import Note, PeopleCount
from riskspark.core.statistic import Computation, Total, once, together
from riskspark.statistics.censoring_model.covariates import CensoringCovariates
from riskspark.statistics.censoring_model.heavy_weights import (
    ENOUGH_FOLLOWED,
    MOST_GAP_IN_TOTAL,
    MOST_SHARE_CUT,
    MOST_SHARE_HELD,
    NEARLY_ZERO,
    WeightSums,
)
from riskspark.statistics.censoring_model.model import CensoringModel, PopulationCensoring
from riskspark.statistics.censoring_model.traits import Profile, Trait, plain_number, some_of, traits_of
from riskspark.statistics.censoring_model.unfollowed import FEWEST_EXPECTED, Unfollowed, find_unfollowed
from riskspark.statistics.censoring_weights import CensoringWeights
from riskspark.statistics.risk_sets import MOST_UNKNOWN_SHARE
from riskspark.statistics.samples import Sample

LEAST_SHARE_FOLLOWED = 0.01
_GAP_IN_STANDARD_ERRORS = 2
"""The standard error of the weights' total, as a share, is taken to be 1 / sqrt(rows)."""
_SPREAD_OF_AGE = 1.0
"""An age is written as if its standard deviation were this, which gives it one decimal."""

FEW_STAY_UNCENSORED = define_check(
    CheckSpec(
        name="few_stay_uncensored",
        fires_when=(
            f"More than {MOST_UNKNOWN_SHARE:.0%} of the people have a chance below {NEARLY_ZERO:.0%} of "
            f"staying uncensored to a horizon, and fewer than {ENOUGH_FOLLOWED} of them, or under "
            f"{LEAST_SHARE_FOLLOWED:.0%}, are followed to it. With `censoring`, it also fires if that share "
            "of the people lies beyond everyone who was followed, in age at entry or in a column, while the "
            f"model expects {FEWEST_EXPECTED} of them to stay. It fires if the cap on the weights takes off "
            f"{MOST_SHARE_CUT:.0%} of the weight of the cases or of the non-cases. It fires if weights "
            f"above {1 / NEARLY_ZERO:g}, effectively of fewer than {ENOUGH_FOLLOWED} people, make up half of "
            f"either sum of squares, with a root that is {MOST_SHARE_HELD:.0%} of that weight. And it "
            f"fires if the weights miss the number of people by {MOST_GAP_IN_TOTAL:.0%}, and by "
            f"{_GAP_IN_STANDARD_ERRORS} times its root. Each subgroup is checked too."
        ),
        puts_in_doubt=(
            "The observed risk may be too low, and the AUC, the scores and the decisions at that horizon rest "
            "on a few people who stand for many."
        ),
        remedy=(
            "Put an earlier horizon in `horizons`, or leave those people out. In `censoring`, merge strata, or "
            "put a column that has extreme values in bands with cut()."
        ),
    )
)
_DOUBT_AND_MEND = (
    "The observed risk, AUC, accuracy and decisions there are in doubt: put an earlier horizon in `horizons`"
)


def warnings_without_covariates(weights: CensoringWeights, horizon: Horizon) -> list[Note]:
    """Check one Kaplan-Meier curve of censoring, under which everyone has the same chance."""
    if not (0 < weights.survivors < ENOUGH_FOLLOWED and weights.people_per_survivor * NEARLY_ZERO > 1):
        return []
    template = (
        "The chance of staying uncensored to {horizon} years is below {chance:.0%}, "
        "and {people:,} people who stayed stand for the rest. " + _DOUBT_AND_MEND + "."
    )
    people = PeopleCount(weights.survivors)
    return [FEW_STAY_UNCENSORED.warning(template, horizon=str(horizon), chance=NEARLY_ZERO, people=people)]


@dataclass(frozen=True)
class Unlikely:
    """A population, and those in it who are unlikely to be followed to the horizon."""

    everyone: Profile
    people: Profile
    rows_followed: int
    """The unlikely who were followed all the same."""

    def __add__(self, other: "Unlikely") -> "Unlikely":
        return Unlikely(*(getattr(self, member.name) + getattr(other, member.name) for member in fields(self)))

    @property
    def fires(self) -> bool:
        """Whether they are enough to matter, and too few of them were followed."""
        too_few_followed = self.rows_followed < max(ENOUGH_FOLLOWED, LEAST_SHARE_FOLLOWED * self.people.rows)
        return self.people.weight > MOST_UNKNOWN_SHARE * self.everyone.weight and too_few_followed


def _sum_unlikely(model: CensoringModel, followed_from: Ints, sample: Sample) -> Unlikely:
    reaches_horizon = followed_from[model.stratum(sample)]
    is_unlikely = model.survival_before(sample, reaches_horizon) < NEARLY_ZERO
    return Unlikely(
        everyone=Profile.of(sample, np.ones_like(is_unlikely), len(followed_from)),
        people=Profile.of(sample, is_unlikely, len(followed_from)),
        rows_followed=int((is_unlikely & (sample.time >= reaches_horizon)).sum()),
    )


class Positivity(NamedTuple):
    """Who in one population had next to no chance of being followed, and what that does to the weights."""

    unlikely: Unlikely
    """By the model."""
    unfollowed: Unfollowed | None
    """By the data alone."""
    weights: WeightSums

    @property
    def gap_in_total(self) -> float:
        """How far the weights add up to more than the population's size, as a share of it."""
        size = self.unlikely.everyone.weight
        return float(self.weights.total.sum() / size - 1) if size else 0.0

    @property
    def fails(self) -> bool:
        """Whether any sign is there."""
        some_have_no_chance = self.unfollowed is not None or self.unlikely.fires
        gap = abs(self.gap_in_total)
        gap_is_beyond_chance = gap**2 * self.unlikely.everyone.rows > _GAP_IN_STANDARD_ERRORS**2
        misses_total = gap > MOST_GAP_IN_TOTAL and gap_is_beyond_chance
        return some_have_no_chance or self.weights.are_too_heavy or misses_total


def check_positivity(censoring: PopulationCensoring, horizon: Horizon) -> Computation[Positivity]:
    """Look for such people at a horizon, in two passes over samples that have the traits."""
    fitted, followed_from = censoring.at[horizon]
    model = fitted.model
    signs = yield from together(
        once(Total(partial(_sum_unlikely, model, followed_from))),
        find_unfollowed(model, followed_from),
        once(Total(partial(WeightSums.of, model, followed_from, horizon.ticks))),
    )
    return Positivity(*signs)


def _who_was_not_followed(unfollowed: Unfollowed, everyone: Profile, covariates: CensoringCovariates) -> str:
    """Return words such as "bmi is above 41.5", or "site is north"."""
    trait = [Trait("entry_age"), *traits_of(covariates.formula)][unfollowed.variable]
    if trait.level is not None:
        return f"{trait.name} is {trait.level}" if unfollowed.is_above else f"{trait.name} is not {trait.level}"
    spread = [_SPREAD_OF_AGE, *everyone.spread][unfollowed.variable]
    side = "above" if unfollowed.is_above else "below"
    return f"{trait.name} is {side} {plain_number(unfollowed.limit, spread)}"


def _warnings_of_cohort(covariates: CensoringCovariates, horizon: Horizon, signs: Positivity) -> list[Note]:
    warning = partial(FEW_STAY_UNCENSORED.warning, horizon=str(horizon), chance=NEARLY_ZERO)
    unlikely, unfollowed, weights = signs
    everyone = unlikely.everyone
    other_mend = ", merge strata, or leave them out." if covariates.strata.columns else ", or leave them out."
    warnings: list[Note] = []
    if unfollowed:
        template = (
            "None of the {people:,} people whose {who} was followed to {horizon} years, "
            "so nobody stands for them. " + _DOUBT_AND_MEND + ", or leave them out."
        )
        who = _who_was_not_followed(unfollowed, everyone, covariates)
        warnings.append(warning(template, people=PeopleCount(unfollowed.rows), who=who))
    if unlikely.fires:
        template = (
            "{people:,} people have a chance below {chance:.0%} of staying uncensored to {horizon} years, so "
            "next to nobody stands for them. {who} " + _DOUBT_AND_MEND + other_mend
        )
        who = unlikely.people.description(everyone, covariates)
        warnings.append(warning(template, people=PeopleCount(unlikely.people.rows), who=who))
    if weights.are_too_heavy:
        heavy = weights.capped if weights.cap_matters else weights.heavy
        size = (
            "so large that they were capped" if weights.cap_matters else "so large that they sway the results"
        )
        template = (
            "At {horizon} years, the censoring weights of {people:,} of the people are {size}. {who} "
            "The observed risk, AUC, scores and decisions there are in doubt. Look for a mistake in their "
            "values. In `censoring`, put a column that has extreme values in bands with cut(), or merge strata."
        )
        who = heavy.description(everyone, covariates)
        warnings.append(warning(template, people=PeopleCount(heavy.rows), size=size, who=who))
    if signs.fails and not warnings:
        template = (
            "At {horizon} years, the censoring weights stand for over {gap:.0%} {side} people than there are, "
            "so the model of censoring fits badly. The observed risk and the scores there are in doubt. In "
            "`censoring`, merge small strata, or give a category under `strata` and not in `formula`."
        )
        side = "more" if signs.gap_in_total > 0 else "fewer"
        warnings.append(warning(template, gap=MOST_GAP_IN_TOTAL, side=side))
    return warnings


def warnings_with_covariates(
    covariates: CensoringCovariates, horizon: Horizon, in_cohort: Positivity, by_subgroup: dict[str, Positivity]
) -> list[Note]:
    """Say who could not be followed in the whole cohort, or failing that in which subgroups some could not.

    A cap that is reached and does not matter gets a note.
    """
    notes = _warnings_of_cohort(covariates, horizon, in_cohort)
    subgroups = [name for name, positivity in by_subgroup.items() if positivity.fails]
    if subgroups and not notes:
        template = (
            "In some subgroups, too few people of some kind stay uncensored to {horizon} years to stand for "
            "the rest: {subgroups}. "
            + _DOUBT_AND_MEND
            + ", or use broader groups in `group_by` or `censoring`."
        )
        notes.append(FEW_STAY_UNCENSORED.warning(template, horizon=str(horizon), subgroups=some_of(subgroups)))
    is_capped = any(signs.weights.capped.rows for signs in (in_cohort, *by_subgroup.values()))
    if is_capped and not in_cohort.weights.cap_matters:
        template = "At {horizon} years, the largest censoring weights were capped."
        notes.append(Note("censoring_weights_capped", template, horizon=str(horizon)))
    return notes
