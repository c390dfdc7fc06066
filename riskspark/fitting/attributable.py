"""Relative risks joined to a registry's rates, through the attributable risk. Pfeiffer & Gail 5."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from riskspark.core.arrays import DISEASE, MOMENT, Floats
from riskspark.core.errors import listing
from riskspark.core.statistic import Computation
from riskspark.fitting.data_summary import on_clock
from riskspark.fitting.fitter import WHOLE, Estimates, FitContext, Fitted, Fitter, study_of
from riskspark.fitting.influence import Covariances, Influences
from riskspark.fitting.ratios import Parts, Ratio, Summed
from riskspark.fitting.risk_sets import episodes
from riskspark.formulas.formula import Predictor
from riskspark.formulas.time_scale import TimeScale
from riskspark.inputs.strata import Strata
from riskspark.inputs.values import range_labels
from riskspark.models.fitted.reference import Reference
from riskspark.models.fitted.registry import Registry, RegistryKeys, through
from riskspark.statistics.batch import Batch


def age_bands(cuts: Sequence[float], strata: Strata | None = None) -> list[str]:
    bands = range_labels([f"{cut:.10g}" for cut in cuts]) if len(cuts) else ["all ages"]
    named = strata and strata.columns
    return (
        [f"{strata.label(k)}: {band}" for k in range(len(strata)) for band in bands]
        if strata and named
        else bands
    )


def at_zero(
    fit: str, terms: Sequence[str], levels: Floats, predictor: Predictor, covariance: Floats, events: Floats
) -> Estimates:
    """Log levels at the predictor's centre, moved to where its columns are zero. `covariance` has it first."""
    moving = np.hstack([np.tile(-predictor.centre, (len(levels), 1)), np.eye(len(levels))])
    estimate = np.log(levels) - predictor.centre @ predictor.beta
    return Estimates(fit, terms, estimate, moving @ covariance @ moving.T, events, null=None)


@dataclass(frozen=True)
class _Unattributed(Ratio):
    """1 - AR from the cases (5.4), from person-time (5.6), or from people at their entry age (5.5)."""

    source: str
    predictor: Predictor
    clock: TimeScale
    strata: Strata
    cuts: Sequence[float]
    groups: int
    controls_only: bool

    def parts(self, batch: Batch) -> Parts:
        start, stop = on_clock(batch, "age")
        pieces = episodes(
            start,
            start + MOMENT if self.source == "population" else stop,
            np.union1d(self.cuts, self.clock.cuts),
        )
        case = pieces.final & (batch.event[pieces.row] == DISEASE)
        stratum = self.strata.of(study_of(batch).variables.labels, len(batch))[pieces.row]
        counted = case if self.source == "cases" else ~(case & self.controls_only)
        pieces, case, stratum = pieces.only(counted), case[counted], stratum[counted]
        variables = self.clock.during(study_of(batch).variables[pieces.row], self.clock.period(pieces.stop))
        relative, x = (
            np.exp(self.predictor(variables)),
            self.predictor.formula.matrix(variables) - self.predictor.centre,
        )
        years = pieces.stop - pieces.start if self.source == "cohort" else np.ones(len(relative))
        above, below = (1 / relative, years) if self.source == "cases" else (years, years * relative)
        group = stratum * (len(self.cuts) + 1) + TimeScale("age", tuple(self.cuts)).period(pieces.stop)
        return Parts(
            pieces.row,
            group,
            np.vstack([above, below, case, -x.T * (above if self.source == "cases" else below)]),
        )

    def by_term(self, summed: Summed) -> Floats:
        return summed.sums[:, 3:] / summed.sums[:, int(self.source != "cases"), None]


class RegistryBaseline:
    """The part of a recipe that has `rates`."""

    def __init__(
        self, recipe: Fitter, kind: str, keys: RegistryKeys, registry: Registry, folder: Path, default: str
    ) -> None:
        self._recipe, self._kind, self._keys, self._folder = recipe, kind, keys, folder
        self.registry = registry
        self.source = "reference" if keys.from_reference else keys.attributable_risk or default
        if keys.reference is not None:
            # To fail before any pass.
            Reference.load(keys.reference, folder, recipe.formulas[0], registry.strata)

    def _cuts(self, predictor: Predictor, clock: TimeScale) -> Sequence[float]:
        """By default where the relative risks jump; each ten years, if they change smoothly."""
        if self._keys.attributable_risk_ages is not None:
            return self._keys.attributable_risk_ages
        steps = predictor.formula.steps(clock.variable)
        return [cut for cut in clock.cuts[2:-2] if cut % 10 == 0] if steps is None else steps

    def fit(
        self,
        predictor: Predictor,
        clock: TimeScale,
        context: FitContext,
        left_out: int,
        covariance: Floats,
        influence: Influences | None,
    ) -> Computation[Fitted]:
        """`influence` gives that on the coefficients, if the rows are the study that they come from."""
        keys, strata, size = self._keys, self.registry.strata, len(predictor.beta)
        intervals = keys.risk_intervals
        reference = (
            None
            if keys.reference is None
            else Reference.read(keys.reference, self._folder, predictor.formula, strata)
        )
        if reference and self.source == "reference":
            return Fitted(
                self.registry.by_reference(
                    self._kind, clock, predictor, reference, covariance if intervals else None
                )
            )
        cuts = self._cuts(predictor, clock)
        names = age_bands(cuts, strata)
        ratio = _Unattributed(
            self.source, predictor, clock, strata, cuts, len(names), self._kind == "case_control"
        )
        summed = yield from ratio.total(left_out)
        if (empty := np.isnan(summed.value)).any():
            raise self._recipe.fault(
                f"its attributable risk has no {'cases' if self.source == 'cases' else 'people'} at the ages "
                f"{listing(np.array(names)[empty])}: set attributable_risk_ages, to [] for one value at all "
                "ages.",
                left_out,
            )
        joint, estimates = np.zeros((size + len(names),) * 2), []
        if left_out == WHOLE or intervals:
            found, _ = yield Covariances(
                [influence, summed] if influence else [summed], context.design
            ).without(left_out)
            joint[:size, :size] = covariance
            joint[-len(found) :, -len(found) :] = found
            joint = through(joint, ratio.by_term(summed))
            estimates = [
                at_zero("one_minus_attributable_risk", names, summed.value, predictor, joint, summed.events)
            ]
        fine = (self.registry.yearly() if reference else self.registry).cut([*cuts, *clock.cuts])
        group = np.arange(len(strata))[:, None] * (len(cuts) + 1) + np.searchsorted(cuts, fine.edges[1:])
        model = fine.model(
            self._kind, clock, predictor, group, summed.value, joint if intervals else None, reference
        )
        return Fitted(model, estimates)


@dataclass(frozen=True)
class OfSome:
    """The influence on some of a fit's coefficients."""

    influence: Influences
    kept: Sequence[int]

    def __call__(self, batch: Batch, person: np.ndarray, people: int) -> tuple[Floats, Floats]:
        terms, levels = self.influence(batch, person, people)
        return terms[:, list(self.kept)], levels


def without_age(predictor: Predictor) -> tuple[Predictor, list[int]]:
    """A registry's rates carry the effect of age, so terms of age alone only adjust the fit.

    With what is kept.
    """
    formula = predictor.formula
    kept = [
        at
        for at, column in enumerate(formula.columns)
        if not formula.only_of([k for k, _ in column], ["attained_age"])
    ]
    shorter = replace(formula, columns=tuple(formula.columns[at] for at in kept))
    return Predictor(shorter, predictor.beta[kept], predictor.centre[kept]), kept
