"""The check that people of every kind have a chance of being followed to the horizon.

Weights can let those who stay stand only for people who are like them. Where G is 0 or nearly so, as under an
age limit or at a site that opened late, nobody stays to do that.
"""

from dataclasses import dataclass, fields
from functools import partial
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import Floats, Ints, over
from riskspark.core.checks import CheckSpec, define_check
from riskspark.core.errors import listing
from riskspark.core.horizons import Horizon
from riskspark.core.notes import Note, PeopleCount
from riskspark.core.statistic import Computation, Total, once, together
from riskspark.statistics.censoring_model.covariates import TERMS, CensoringCovariates
from riskspark.statistics.censoring_model.model import CensoringModel, PopulationCensoring
from riskspark.statistics.censoring_model.unfollowed import FEWEST_EXPECTED, Unfollowed, find_unfollowed
from riskspark.statistics.censoring_weights import CensoringWeights
from riskspark.statistics.risk_sets import MOST_UNKNOWN_SHARE
from riskspark.statistics.samples import Sample

NEARLY_ZERO = 0.05
ENOUGH_FOLLOWED = 100
LEAST_SHARE_FOLLOWED = 0.01
_MOST_NAMED = 5
_FEWEST_FOR_A_MEAN = 20
"""The mean of a term among fewer people than this is not shown."""

FEW_STAY_UNCENSORED = define_check(
    CheckSpec(
        name="few_stay_uncensored",
        fires_when=(
            f"More than {MOST_UNKNOWN_SHARE:.0%} of the people have a chance below {NEARLY_ZERO:.0%} of "
            f"staying uncensored to a horizon, and fewer than {ENOUGH_FOLLOWED} of them, or under "
            f"{LEAST_SHARE_FOLLOWED:.0%}, are followed to it. With `censoring`, it also fires if that share "
            "of the people lies beyond everyone who was followed, in age at entry or in a term, while the "
            f"model expects {FEWEST_EXPECTED} of them to stay. Each subgroup is then checked too."
        ),
        puts_in_doubt=(
            "The observed risk may be too low, and the AUC, the scores and the decisions at that horizon rest "
            "on a few people who stand for many."
        ),
        remedy="Put an earlier horizon in `horizons`, leave those people out, or merge strata in `censoring`.",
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
    """Sums over a population, and over those in it who are unlikely to be followed to the horizon."""

    rows: int
    rows_followed: int
    """These two count the unlikely."""
    by_stratum: Floats
    """The weight of everyone and of the unlikely, as [2, stratum]."""
    terms: Floats
    """The weighted sums of each term over everyone, of its square, and of the term over the unlikely."""

    def __add__(self, other: "Unlikely") -> "Unlikely":
        return Unlikely(*(getattr(self, member.name) + getattr(other, member.name) for member in fields(self)))

    @property
    def fires(self) -> bool:
        """Whether they are enough to matter, and too few of them were followed."""
        everyone, unlikely = self.by_stratum.sum(axis=1)
        too_few_followed = self.rows_followed < max(ENOUGH_FOLLOWED, LEAST_SHARE_FOLLOWED * self.rows)
        return bool(unlikely > MOST_UNKNOWN_SHARE * everyone and too_few_followed)

    def description(self, covariates: CensoringCovariates) -> str:
        """Say who they are: their largest strata, and the term in which they differ most from everyone."""
        everyone, unlikely = self.by_stratum
        parts = []
        if covariates.strata.columns:
            largest_first = np.argsort(-unlikely, kind="stable")[: np.count_nonzero(unlikely)]
            names = [covariates.strata.label(stratum) for stratum in largest_first]
            parts.append(
                f"They are in these strata of {listing(covariates.strata.columns)}: {_some_of(names)}."
            )
        mean, mean_square = self.terms[:2] / everyone.sum()
        their_mean = self.terms[2] / unlikely.sum()
        gap = over(np.abs(their_mean - mean), np.sqrt(np.maximum(mean_square - mean**2, 0.0)))
        if gap.max(initial=0) > 0.1:
            term = int(gap.argmax())
            direction = "high" if their_mean[term] > mean[term] else "low"
            sentence = f"They have a {direction} {covariates.formula.names[term]}"
            # The mean of an indicator would give away a count.
            if self.rows >= _FEWEST_FOR_A_MEAN and not np.isclose(mean[term], mean_square[term]):
                sentence += f": about {their_mean[term]:.3g} on average, against {mean[term]:.3g} in everyone"
            parts.append(sentence + ".")
        return " ".join(parts) or "That is nearly everyone."


def _some_of(names: list[str]) -> str:
    not_named = len(names) - _MOST_NAMED
    return "; ".join(names[:_MOST_NAMED]) + (f"; and {not_named:,} more" if not_named > 0 else "")


def _sum_unlikely(model: CensoringModel, followed_from: Ints, sample: Sample) -> Unlikely:
    stratum = model.stratum(sample)
    is_unlikely = model.survival_before(sample, followed_from[stratum]) < NEARLY_ZERO
    weights = np.stack([sample.weight, sample.weight * is_unlikely])
    terms = sample.values[TERMS]
    return Unlikely(
        rows=int(is_unlikely.sum()),
        rows_followed=int((is_unlikely & (sample.time >= followed_from[stratum])).sum()),
        by_stratum=np.stack([np.bincount(stratum, weight, len(followed_from)) for weight in weights]),
        terms=np.stack([terms @ sample.weight, terms**2 @ sample.weight, terms @ weights[1]]),
    )


class Positivity(NamedTuple):
    """Who in one population had next to no chance of being followed: by the model, and by the data alone."""

    unlikely: Unlikely
    unfollowed: Unfollowed | None

    @property
    def fails(self) -> bool:
        """Whether either sign is there."""
        return self.unfollowed is not None or self.unlikely.fires


def check_positivity(censoring: PopulationCensoring, horizon: Horizon) -> Computation[Positivity]:
    """Look for such people at a horizon, in two passes."""
    fitted, followed_from = censoring.at[horizon]
    unlikely = once(Total(partial(_sum_unlikely, fitted.model, followed_from)))
    return Positivity(*(yield from together(unlikely, find_unfollowed(fitted.model, followed_from))))


def warnings_with_covariates(
    covariates: CensoringCovariates, horizon: Horizon, in_cohort: Positivity, by_subgroup: dict[str, Positivity]
) -> list[Note]:
    """Say who could not be followed in the whole cohort, or failing that in which subgroups some could not."""
    warning = partial(FEW_STAY_UNCENSORED.warning, horizon=str(horizon), chance=NEARLY_ZERO)
    unlikely, unfollowed = in_cohort
    warnings: list[Note] = []
    if unfollowed:
        template = (
            "None of the {people:,} people with {variable} {side} {limit:.3g} was followed to {horizon} years, "
            "so nobody stands for them. " + _DOUBT_AND_MEND + ", or leave them out."
        )
        variable = ["entry_age", *covariates.formula.names][unfollowed.variable]
        side = "above" if unfollowed.is_above else "below"
        people = PeopleCount(unfollowed.rows)
        warnings.append(warning(template, people=people, variable=variable, side=side, limit=unfollowed.limit))
    if unlikely.fires:
        template = (
            "{people:,} people have a chance below {chance:.0%} of staying uncensored to {horizon} years, so "
            "next to nobody stands for them. {who} " + _DOUBT_AND_MEND + ", or leave them out."
        )
        warnings.append(
            warning(template, people=PeopleCount(unlikely.rows), who=unlikely.description(covariates))
        )
    subgroups = [name for name, positivity in by_subgroup.items() if positivity.fails]
    if subgroups and not warnings:
        template = (
            "In some subgroups, there are people with next to no chance of staying uncensored to {horizon} "
            "years: {subgroups}. " + _DOUBT_AND_MEND + ", or use broader groups in `group_by` or `censoring`."
        )
        warnings.append(warning(template, subgroups=_some_of(subgroups)))
    return warnings
