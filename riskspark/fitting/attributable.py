"""Relative risks joined to a registry's rates, through the attributable risk. Pfeiffer & Gail 5.

A registry gives the rate of a whole population. The baseline hazard is that rate times 1 - AR, where the
attributable risk AR is the share of the rate that the risk factors explain. With rr a person's relative risk,
1 - AR in a band of age is estimated from

    cases        the mean of 1 / rr over the cases (Bruzzi's formula, 5.4)
    population   1 / the mean of rr over people of that entry age, or over the controls (5.5)
    cohort       person-years / the sum of person-years times rr (5.6)

or else from a reference population, by `Registry.by_reference`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from riskspark.core.arrays import DISEASE, MOMENT, Floats
from riskspark.core.errors import listing
from riskspark.core.notes import Note
from riskspark.core.statistic import Computation, Total, ready, together
from riskspark.fitting.bands import names_around, names_in_strata
from riskspark.fitting.episodes import split_follow_up, start_and_stop
from riskspark.fitting.fitter import WHOLE, Estimates, FitContext, Fitted, Fitter, FitterSetup, study_of
from riskspark.fitting.influence import Influence, SelectedInfluence, joint_covariance
from riskspark.fitting.ratios import DENOMINATOR, NUMERATOR, OTHER_MEASURES, Contributions, Ratio, RatioEstimate
from riskspark.formulas.formula import Predictor
from riskspark.formulas.time_scale import TimeScale
from riskspark.inputs.strata import Strata
from riskspark.kernels.sums import total_by
from riskspark.models.fitted.age_bands import AgeBands, ShareSums, reference_warnings
from riskspark.models.fitted.reference import Reference
from riskspark.models.fitted.registry import Registry, RegistryKeys, with_levels_following
from riskspark.statistics.batch import Batch

AttributableRiskSource = Literal["cases", "cohort", "population", "reference"]

SMOOTH_BAND_YEARS = 10
"""The default width of the attributable risk's bands, where a relative risk changes smoothly with age."""


class CoefficientErrors(NamedTuple):
    """What is known of the error in a predictor's coefficients."""

    covariance: Floats
    influence: Influence | None
    """It is None where the coefficients come from another study, and so are independent of the input."""

    def of_some(self, kept: Sequence[int]) -> "CoefficientErrors":
        """Return the errors of the coefficients at these positions."""
        influence = SelectedInfluence(self.influence, kept) if self.influence else None
        return CoefficientErrors(self.covariance[np.ix_(kept, kept)], influence)


def without_age_terms(predictor: Predictor) -> tuple[Predictor, list[int]]:
    """Drop the terms of age alone, and return the positions of the coefficients that are left.

    A registry's rates carry the effect of age, so such terms only adjust the fit.
    """
    formula = predictor.formula
    kept = []
    for position, column in enumerate(formula.columns):
        factors = [factor for factor, _ in column]
        if not formula.only_of(factors, ["attained_age"]):
            kept.append(position)
    shorter = replace(formula, columns=tuple(formula.columns[position] for position in kept))
    return Predictor(shorter, predictor.beta[kept], predictor.centre[kept]), kept


def levels_at_zero(
    fit: str, terms: Sequence[str], levels: Floats, predictor: Predictor, covariance: Floats, events: Floats
) -> Estimates:
    """Report log levels where every column is zero: log(level) - beta centre, for a level at the centre.

    covariance: that of the predictor's coefficients, followed by the log levels at the centre.
    """
    estimate = np.log(levels) - predictor.centre @ predictor.beta
    jacobian = np.hstack([np.tile(-predictor.centre, (len(levels), 1)), np.eye(len(levels))])
    return Estimates(fit, terms, estimate, jacobian @ covariance @ jacobian.T, events, null=None)


@dataclass(frozen=True)
class _UnattributedShare(Ratio):
    """1 - AR in each band of age of each stratum, as a ratio of sums."""

    source: AttributableRiskSource
    predictor: Predictor
    time_scale: TimeScale
    strata: Strata
    cuts: Sequence[float]
    controls_only: bool

    @property
    def groups(self) -> int:
        return len(self.strata) * (len(self.cuts) + 1)

    def contributions(self, batch: Batch) -> Contributions:
        """The other measures are minus x times whichever of the two sums holds rr. See `slopes`."""
        start, stop = start_and_stop(batch, "age")
        if self.source == "population":
            stop = start + MOMENT
        episodes = split_follow_up(start, stop, np.union1d(self.cuts, self.time_scale.cuts))
        is_case = episodes.is_last & (batch.event[episodes.row] == DISEASE)
        is_counted = is_case if self.source == "cases" else ~(is_case & self.controls_only)
        episodes = episodes.only(is_counted)
        is_case = is_case[is_counted]

        variables = study_of(batch).variables
        stratum = self.strata.of(variables.labels, len(batch))[episodes.row]
        band = TimeScale("age", tuple(self.cuts)).period(episodes.stop)
        variables = self.time_scale.during(variables[episodes.row], self.time_scale.period(episodes.stop))
        relative_risk = np.exp(self.predictor(variables))
        x = self.predictor.formula.matrix(variables) - self.predictor.centre

        if self.source == "cases":
            numerator = 1 / relative_risk
            denominator = np.ones(len(is_case))
            for_slopes = -x.T * numerator
        else:
            numerator = episodes.stop - episodes.start if self.source == "cohort" else np.ones(len(is_case))
            denominator = numerator * relative_risk
            for_slopes = -x.T * denominator
        group = stratum * (len(self.cuts) + 1) + band
        return Contributions(episodes.row, group, np.vstack([numerator, denominator, is_case, for_slopes]))

    def slopes(self, estimate: RatioEstimate) -> Floats:
        """Return the derivative of each log(1 - AR) in each coefficient: minus a weighted mean of x."""
        holds_relative_risk = NUMERATOR if self.source == "cases" else DENOMINATOR
        return estimate.sums[:, OTHER_MEASURES] / estimate.sums[:, holds_relative_risk, None]


def _share_sums(ratio: Ratio, batch: Batch) -> ShareSums:
    """Add up a ratio's contributions. All that one person adds to a group counts as one observation."""
    row, group, values = ratio.contributions(batch)
    _, person = np.unique(study_of(batch).person, return_inverse=True)
    observations, observation = np.unique(person[row] * ratio.groups + group, return_inverse=True)
    weight = batch.weight[row]
    numerator = total_by(observation, weight * values[NUMERATOR])
    denominator = total_by(observation, weight * values[DENOMINATOR])
    return ShareSums.of(observations % ratio.groups, ratio.groups, numerator, denominator)


def check_age_bands(by_decade: Ratio, age_bands: AgeBands) -> Computation[list[Note]]:
    """Warn if 1 - AR changes within a model's bands of age. `by_decade` is 1 - AR between the finer cuts."""
    sums = yield Total(partial(_share_sums, by_decade))
    return age_bands.warnings(sums)


class RegistryBaseline:
    """The part of a fitter that takes its baseline from a registry's `rates`."""

    def __init__(
        self,
        fitter: Fitter,
        type_name: str,
        keys: RegistryKeys,
        registry: Registry,
        setup: FitterSetup,
        default_source: AttributableRiskSource,
    ) -> None:
        """The fitter's first formula must be that of the relative risks."""
        self._fitter = fitter
        self._type_name = type_name
        self._keys = keys
        self._folder = setup.folder
        self._registry = registry
        self.source = "reference" if keys.from_reference else keys.attributable_risk or default_source
        if keys.reference is not None:  # a reference that cannot be read is refused before any pass
            Reference.load(keys.reference, setup.folder, fitter.formulas[0], registry.strata)

    @property
    def strata(self) -> Strata:
        """The strata of the rates."""
        return self._registry.strata

    def fit(
        self,
        predictor: Predictor,
        time_scale: TimeScale,
        errors: CoefficientErrors | None,
        context: FitContext,
        left_out: int,
    ) -> Computation[Fitted]:
        """Join relative risks to the rates. Without `errors` there are no intervals, and nothing to report."""
        reference = None
        if self._keys.reference is not None:
            reference = Reference.read(self._keys.reference, self._folder, predictor.formula, self.strata)
        if reference and self.source == "reference":
            covariance = errors.covariance if errors and self._keys.risk_intervals else None
            model = self._registry.by_reference(self._type_name, time_scale, predictor, reference, covariance)
            if left_out != WHOLE:
                return Fitted(model)
            return Fitted(
                model, notes=reference_warnings(self._keys.reference, self._folder, reference, predictor)
            )

        cuts = self._age_cuts(predictor, time_scale)
        bands = names_in_strata(names_around(cuts), self.strata)
        ratio = _UnattributedShare(
            self.source, predictor, time_scale, self.strata, cuts, controls_only=self._fitter.is_case_control
        )
        age_bands = AgeBands.of(cuts)
        by_decade = replace(ratio, cuts=age_bands.finer_cuts)
        shares, warnings = yield from together(
            ratio.estimate(left_out), check_age_bands(by_decade, age_bands) if left_out == WHOLE else ready([])
        )
        self._require_every_band(shares, bands, left_out)

        covariance = None
        estimates = []
        if errors:
            covariance = yield from _covariance_with_shares(errors, ratio, shares, context, left_out)
            name = "one_minus_attributable_risk"
            estimates.append(levels_at_zero(name, bands, shares.value, predictor, covariance, shares.events))

        registry = self._registry.yearly() if reference else self._registry
        registry = registry.cut([*cuts, *time_scale.cuts])
        first_group = np.arange(len(self.strata))[:, None] * (len(cuts) + 1)
        group = first_group + np.searchsorted(cuts, registry.edges[1:])
        for_intervals = covariance if self._keys.risk_intervals else None
        model = registry.model(
            self._type_name, time_scale, predictor, group, shares.value, for_intervals, reference
        )
        return Fitted(model, estimates, warnings)

    def _age_cuts(self, predictor: Predictor, time_scale: TimeScale) -> Sequence[float]:
        """Choose the bands of 1 - AR: by default, it changes where a relative risk jumps."""
        if self._keys.attributable_risk_ages is not None:
            return self._keys.attributable_risk_ages
        jumps = predictor.formula.steps(time_scale.variable)
        if jumps is not None:
            return jumps
        away_from_the_ends = time_scale.cuts[2:-2]
        return [cut for cut in away_from_the_ends if cut % SMOOTH_BAND_YEARS == 0]

    def _require_every_band(self, shares: RatioEstimate, bands: list[str], left_out: int) -> None:
        is_empty = np.isnan(shares.value)
        if is_empty.any():
            who = "cases" if self.source == "cases" else "people"
            raise self._fitter.refusal(
                f"its attributable risk has no {who} at the ages {listing(np.array(bands)[is_empty])}: "
                "set attributable_risk_ages, to [] for one value at all ages.",
                left_out,
            )


def _covariance_with_shares(
    errors: CoefficientErrors,
    ratio: _UnattributedShare,
    shares: RatioEstimate,
    context: FitContext,
    left_out: int,
) -> Computation[Floats]:
    """Find the covariance of the coefficients followed by each log(1 - AR), which depends on them."""
    terms = len(errors.covariance)
    if errors.influence:
        both = yield from joint_covariance([errors.influence, shares.influence], context.design, left_out)
        coefficients_fixed = both.in_sample
    else:
        of_shares = yield from joint_covariance([shares.influence], context.design, left_out)
        coefficients_fixed = np.zeros((terms + ratio.groups, terms + ratio.groups))
        coefficients_fixed[:terms, :terms] = errors.covariance
        coefficients_fixed[terms:, terms:] = of_shares.in_sample
    return with_levels_following(coefficients_fixed, ratio.slopes(shares))
