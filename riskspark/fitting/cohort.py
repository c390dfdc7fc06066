"""`piecewise`, `cox` and `fine_gray`, fitted to a cohort or a weighted sample of one. Pfeiffer & Gail 4."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator
from scipy.linalg import block_diag

from riskspark.core.arrays import CAUSES, CENSORED, TIE, Floats
from riskspark.core.errors import JobError, listing
from riskspark.core.settings import FormulaText, Listed, Settings
from riskspark.core.statistic import Computation, Total, once, ready, together
from riskspark.fitting import baselines
from riskspark.fitting.attributable import OfSome, RegistryBaseline, age_bands, at_zero, without_age
from riskspark.fitting.baselines import Frame
from riskspark.fitting.data_summary import DataSummary, SummariseData, on_clock
from riskspark.fitting.fitter import WHOLE, Estimates, FitContext, Fitted, Fitter, study_of
from riskspark.fitting.influence import Covariances
from riskspark.fitting.partial import PartialLikelihood, Solved, Ties
from riskspark.fitting.risk_sets import TIME_BITS, AtEventTimes, InBands, Slots
from riskspark.fitting.source import DISTRIBUTED, Gather, RegressionRows
from riskspark.fitting.subdistribution import SubdistributionWeights
from riskspark.formulas.formula import Formula, Predictor
from riskspark.formulas.time_scale import TimeScale, TimeScaleName, check_variables
from riskspark.models.fitted import proportional
from riskspark.models.fitted.literature import positions, read_coefficients
from riskspark.models.fitted.registry import Cuts, Registry, RegistryKeys, through
from riskspark.models.fitted.saved import NO_HAZARD
from riskspark.statistics.batch import Batch

MOST_SUMS = 30_000_000
"""Event times by terms."""


class FineGrayKeys(Settings):
    formula: FormulaText
    time_scale: TimeScaleName = "follow_up"
    strata: Listed[str] = Field(default_factory=list)
    risk_intervals: bool = False
    published: Any = None


class _CauseKeys(FineGrayKeys, RegistryKeys):
    time_scale: TimeScaleName = "age"
    competing_formula: FormulaText | None = None
    robust: bool = False

    @model_validator(mode="after")
    def _with_rates(self) -> Self:
        if self.rates is not None and (self.time_scale != "age" or self.competing_formula):
            raise ValueError(
                "a registry's rates are by age, for both causes: remove time_scale and competing_formula"
            )
        return self


class CoxKeys(_CauseKeys):
    ties: Ties = "efron"


class PiecewiseKeys(_CauseKeys):
    breaks: Cuts | None = Field(default=None, min_length=2, max_length=1000)


KEYS: dict[str, type[FineGrayKeys]] = {"piecewise": PiecewiseKeys, "cox": CoxKeys, "fine_gray": FineGrayKeys}


def outside(scale: TimeScaleName, first: float, last: float, batch: Batch) -> Floats:
    """The rows, person-years and events that lie outside these times."""
    start, stop = on_clock(batch, scale)
    years = batch.follow_up - (np.clip(stop, first, last) - np.clip(start, first, last))
    missed = (batch.event != CENSORED) & ((stop <= first + TIE) | (stop > last + TIE))
    return np.array([(years > TIE).sum(), years[years > TIE].sum(), missed.sum()])


def outside_note(sums: Floats) -> list[str]:
    rows, years, events = sums.tolist()
    note = (
        f"outside its breaks, {years:,.1f} person-years of {rows:,.0f} people were left out, with "
        f"{events:,.0f} events"
    )
    return [note] * bool(rows)


def default_breaks(first: float, last: float, width: float) -> Floats:
    return width * np.arange(math.floor(first / width + TIE), math.ceil(last / width - TIE) + 1.0)


def first_gap(known: Any) -> tuple[int, ...] | None:
    """The first [row, band] that is not known, though it lies between two of its row that are."""
    between = np.maximum.accumulate(known, axis=1) & np.maximum.accumulate(known[:, ::-1], axis=1)[:, ::-1]
    return next(map(tuple, np.argwhere(between & ~known).tolist()), None)


def _repeats(batch: Batch) -> int:
    return len(batch) - len(np.unique(study_of(batch).person))


@dataclass(frozen=True)
class _Cause:
    source: RegressionRows
    solved: list[Solved]
    """With everyone, then without each fold."""

    def predictor(self, left_out: int) -> Predictor:
        return Predictor(
            self.source.slots.formulas[0], self.solved[left_out + 1].fit.estimate, self.source.centre
        )


class CohortFitter(Fitter):
    def __init__(self, kind: str, keys: FineGrayKeys, folder: Path, categories: Collection[str]) -> None:
        self._kind, self._keys, self._fine_gray = kind, keys, kind == "fine_gray"
        self.can_be_imputed = not keys.risk_intervals
        texts = [keys.formula]
        if isinstance(keys, _CauseKeys) and keys.rates is None:
            texts.append(keys.competing_formula or keys.formula)
        self.formulas = [Formula.parse(text, categories) for text in texts]
        for formula in self.formulas:
            check_variables(formula, keys.time_scale)
            if self._fine_gray and formula.steps(TimeScale(keys.time_scale).variable) != []:
                raise JobError("A fine_gray model's terms cannot change with time: use cox or piecewise.")
        self.published = (
            {} if keys.published is None else read_coefficients(keys.published, folder, "published")
        )
        self.registry, self.label_columns = None, list(keys.strata)
        if isinstance(keys, _CauseKeys) and keys.rates is not None:
            if "entry_age" in self.formulas[0].numbers:
                raise JobError("The rates hold the effect of age: take entry_age out, or use attained_age.")
            self.registry = RegistryBaseline(
                self, kind, keys, Registry.read(keys, keys.by, folder), folder, "cohort"
            )
            self.by = self.registry.registry.strata

    def look(self) -> Computation[DataSummary]:
        keys = self._keys
        look, repeats = yield from together(
            once(SummariseData(self.formulas, keys.time_scale, keys.strata, self._kind != "piecewise")),
            once(Total(_repeats)) if self._fine_gray else ready(0),
        )
        if repeats:
            raise self.fault(
                "it needs one row for each person, who stays at risk after a competing event: use cox."
            )
        return look

    def check_data(self, look: DataSummary) -> None:
        self._slots(look, [])

    def _slots(self, look: DataSummary, notes: list[str]) -> tuple[list[Slots], Frame]:
        keys = self._keys
        if not look.events[0]:
            raise self.fault("nobody has the disease: check the column event, and input.events.")
        if keys.risk_intervals and not self.registry and len(look.strata) > baselines.MOST_BLOCKS:
            raise self.fault(f"risk_intervals takes at most {baselines.MOST_BLOCKS} strata: merge some.")
        formulas = self.formulas[: 1 + bool(look.events[1])]
        if len(formulas) < len(self.formulas) and getattr(keys, "competing_formula", None):
            raise self.fault("nobody has a competing event: remove competing_formula, or check input.events.")
        clock, breaks = TimeScale.of(keys.time_scale, formulas, *look.span), None
        if isinstance(keys, PiecewiseKeys):
            width = 5.0 if keys.time_scale == "age" else 1.0
            breaks = np.array(keys.breaks) if keys.breaks else default_breaks(*look.span, width)
        absorbed = [*keys.strata, *[clock.variable] * (breaks is None or set(clock.cuts) <= set(breaks))]
        idle = [it.term_name(term) for it in formulas for term in it.terms if it.only_of(term, absorbed)]
        notes += [
            f"its baseline holds the effect of {listing(dict.fromkeys(idle))}, so that has no coefficient"
        ] * bool(idle)
        slots: list[Slots] = []
        for cause, formula in enumerate(look.seen.fix(each, absorbed) for each in formulas):
            shared = [formula], clock, look.strata, cause + 1
            if breaks is not None:
                bands = (np.arange(len(look.strata))[:, None] << TIME_BITS) | np.arange(len(breaks) - 1)
                slots.append(InBands(*shared, bands.ravel(), breaks))
                continue
            times = [np.union1d(*it.times) if self._fine_gray else it.times[cause] for it in look.followed]
            slots.append(
                AtEventTimes(*shared, np.concatenate([(k << TIME_BITS) | it for k, it in enumerate(times)]))
            )
            if len(slots[-1].keys) * len(formula.columns) > MOST_SUMS:
                raise self.fault(
                    "it has too many distinct event times for so many terms: round them to whole days."
                )
        positions(self.published, slots[0].formulas[0].names, "published")
        return slots, Frame(breaks, None, False) if breaks is not None else Frame.of_events(
            look, len(slots), clock
        )

    def _solve(self, source: RegressionRows, left_out: int, late_entry: bool) -> Computation[Solved]:
        slots, weights = source.slots, None
        tallies, cause = (yield from PartialLikelihood.tally(source, left_out)), CAUSES[slots.event - 1]
        if not tallies.cases.any():
            raise self.fault(f"the {cause} fit has no events: check its breaks, or use fewer folds.", left_out)
        if self._fine_gray and isinstance(slots, AtEventTimes):
            weights = SubdistributionWeights(
                tallies.at_risk(slots.opens), tallies.ending, slots.opens, late_entry
            )
            for slot in weights.emptied[-1:]:
                raise self.fault(
                    f"at {slots.times[slot] * TIE:.6g} years everyone at risk had an event, and others enter "
                    "later, "
                    "so the cumulative incidence is not defined: start everyone's follow-up after then.",
                    left_out,
                )
        ties: Ties = self._keys.ties if isinstance(self._keys, CoxKeys) else "breslow"
        solved = yield from PartialLikelihood(source, tallies, left_out, ties, weights).solve(
            left_out == WHOLE or self._keys.risk_intervals
        )
        self.check(solved.fit, slots.formulas[0].names, cause, left_out)
        return solved

    def _cause(self, slots: Slots, context: FitContext, causes: int, late_entry: bool) -> Computation[_Cause]:
        source = yield Gather(slots, context.rows, context.budget / causes)
        return _Cause(
            source, (yield from source.in_waves([self._solve(source, k, late_entry) for k in context.left_out]))
        )

    def fit(self, look: DataSummary, context: FitContext) -> Computation[list[Fitted]]:
        notes: list[str] = []
        (slots, frame), scale = self._slots(look, notes), self._keys.time_scale
        late_entry = self._fine_gray and (scale == "age" or context.start_stop)
        left, *causes = yield from together(
            once(
                Total(partial(outside, scale, *(frame.times[[0, -1]] if frame.span is None else (0, np.inf))))
            ),
            *(self._cause(each, context, len(slots), late_entry) for each in slots),
        )
        blocked = not self.registry and (self._keys.risk_intervals or self._has_band_rows(frame, look))
        uncertain = context.left_out if self._keys.risk_intervals else [WHOLE]
        by_fold = yield from together(
            *(self._covariances(causes, frame if blocked else None, context, k) for k in uncertain)
        )
        by_fold += by_fold[:1] * (len(context.left_out) - len(by_fold))
        covariances = by_fold[0][1]
        if self.registry:
            fitted = yield from together(
                *(self._on_rates(causes[0], by_fold[k + 1][1][0], context, k) for k in context.left_out)
            )
        else:
            fitted = [self._on_own_baseline(causes, frame, k, by_fold[k + 1][0]) for k in context.left_out]
            notes += self._baseline_notes(frame, look)
        fitted[0].estimates[:0] = [self._estimates(*each) for each in zip(causes, covariances, strict=True)]
        fitted[0].notes += (
            notes + outside_note(left) + [DISTRIBUTED] * any(it.source.held is None for it in causes)
        )
        return fitted

    def _has_band_rows(self, frame: Frame, look: DataSummary | Slots) -> bool:
        return frame.span is None and frame.cells * len(look.strata) <= baselines.MOST_BLOCKS

    def _covariances(
        self, causes: list[_Cause], frame: Frame | None, context: FitContext, left_out: int
    ) -> Computation[tuple[Floats, list[Floats]]]:
        """That of all coefficients and blocks; and each cause's to report, which is the model's where that
        holds."""
        whole, design = [cause.solved[left_out + 1] for cause in causes], context.design
        parts: list[Any] = [it.influence for it in whole]
        if frame:
            parts = [
                part.in_blocks(frame.blocks(part.slots, it)) for part, it in zip(parts, whole, strict=True)
            ]
        ends = np.cumsum([len(it.fit.estimate) for it in whole])
        own = [np.s_[end - len(it.fit.estimate) : end] for it, end in zip(whole, ends, strict=True)]
        by_model, robust = [it.fit.covariance for it in whole], getattr(self._keys, "robust", True)
        if robust or design.weighted or (frame and self._keys.risk_intervals):
            joint, in_cohort = yield Covariances(parts, design).without(left_out)
        else:
            levels = [
                1 / np.add.reduceat(it.cases, p.edges[:-1]) for p, it in zip(parts, whole, strict=True) if frame
            ]
            joint = block_diag(*by_model, *map(np.diag, levels))
        if design.two_phase and not robust:  # Lin and Ying's: the model's for the cohort, plus the sampling
            by_model = [it + (joint - in_cohort)[at, at] for it, at in zip(by_model, own, strict=True)]
        elif robust or design.weighted:
            by_model = [joint[at, at] for at in own]
        return through(joint, block_diag(*(part.by_term() for part in parts))), by_model

    def _estimates(self, cause: _Cause, covariance: Floats) -> Estimates:
        slots, solved = cause.source.slots, cause.solved[0]
        formula, fit = slots.formulas[0], solved.fit
        name = CAUSES[slots.event - 1]
        return Estimates(
            name,
            formula.names,
            fit.estimate,
            covariance,
            solved.cases.sum(),
            formula.groups(),
            fit.log_likelihood,
        )

    def _on_rates(
        self, cause: _Cause, covariance: Floats, context: FitContext, left_out: int
    ) -> Computation[Fitted]:
        (predictor, kept), influence = (
            without_age(cause.predictor(left_out)),
            cause.solved[left_out + 1].influence,
        )
        assert self.registry
        clock, own = cause.source.slots.clock, covariance[np.ix_(kept, kept)]
        return self.registry.fit(
            predictor, clock, context, left_out, own, influence and OfSome(influence, kept)
        )

    def _on_own_baseline(self, causes: list[_Cause], frame: Frame, left_out: int, joint: Floats) -> Fitted:
        slots, solved = [it.source.slots for it in causes], [it.solved[left_out + 1] for it in causes]
        predictors, strata = [it.predictor(left_out) for it in causes], slots[0].strata
        bands = age_bands(frame.times.tolist(), strata) if frame.span is None else []
        bands = [name for k, name in enumerate(bands) if 0 < k % (frame.cells + 2) <= frame.cells]
        if bands and (gap := first_gap(solved[0].occupied.reshape(-1, frame.cells))):
            raise self.fault(
                f"nobody is followed in the band {bands[gap[0] * frame.cells + gap[1]]}: widen its breaks.",
                left_out,
            )
        known = frame.uncertainty(slots, solved, joint) if self._keys.risk_intervals else None
        kind = proportional.Subdistribution if self._fine_gray else proportional.CauseSpecific
        found = Fitted(
            kind(self._kind, slots[0].clock, strata, predictors, frame.baseline(slots, solved), known)
        )
        sizes = [len(it.beta) for it in predictors] + [int(np.count_nonzero(it.cases)) for it in solved]
        rows = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        for k, it in enumerate(solved if left_out == WHOLE and self._has_band_rows(frame, slots[0]) else ()):
            at, some = np.concatenate(rows[k :: len(solved)]), it.cases > 0
            names, covariance = np.array(bands)[some].tolist(), joint[np.ix_(at, at)]
            found.estimates.append(
                at_zero(
                    f"{CAUSES[k]}_baseline", names, it.hazard[some], predictors[k], covariance, it.cases[some]
                )
            )
        for cause, it in zip(CAUSES, solved if bands else (), strict=False):
            if (idle := it.occupied & (it.cases == 0)).any():
                found.notes.append(
                    f"its {cause} hazard is zero where there was no event, in "
                    f"{listing(np.array(bands)[idle], 8)}"
                )
        return found

    def _baseline_notes(self, frame: Frame, look: DataSummary) -> list[str]:
        notes, age = [], self._keys.time_scale == "age"
        if frame.span is not None and not frame.steps:
            days = 365.25 * np.diff(frame.times).max()
            notes.append(
                f"it has too many event times to keep each step, so its baseline is constant over {days:.3g} "
                "days at a time"
            )
        for stratum, it in enumerate(look.followed if frame.span is not None else ()):
            where = f" in the stratum {look.strata.label(stratum)}" * bool(look.strata.columns)
            if gaps := sorted(set(range(min(it.years), max(it.years))) - it.years):
                notes.append(
                    f"{NO_HAZARD}{where} where nobody was followed, in the whole years {listing(gaps, 12)}"
                )
            if not it.events[0]:
                notes.append(f"{NO_HAZARD}{where}, which has no case, so its risks there are 0")
        if not age and look.span[0] > TIE:
            notes.append(
                f"nobody was followed in the first {look.span[0]:.3g} years, so it has no hazard there"
            )
        if self._fine_gray and age:
            notes.append(
                f"on age, a Fine-Gray model gives risk only from its youngest age at entry, {look.span[0]:g}"
            )
        return notes
