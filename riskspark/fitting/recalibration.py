"""The fit `recalibrated`: another model brought to a local cohort, or to local rates."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from riskspark.core.arrays import CAUSES, OLDEST_AGE, Floats, Ints
from riskspark.core.errors import JobError, listing
from riskspark.core.features import Feature
from riskspark.core.notes import Note
from riskspark.core.statistic import Computation, Total, once, ready, together
from riskspark.fitting.attributable import check_age_bands
from riskspark.fitting.band_ratios import BandRatio, Measure
from riskspark.fitting.bands import (
    BANDS_IN_A_NOTE,
    MOST_BREAKS,
    default_breaks,
    first_gap,
    names_between,
    note_follow_up_outside,
)
from riskspark.fitting.data_summary import DataSummary, SummariseData
from riskspark.fitting.development import thin_follow_up
from riskspark.fitting.fitter import (
    BaseModelEntry,
    Estimates,
    FitContext,
    Fitted,
    Fitter,
    FitterSetup,
)
from riskspark.fitting.influence import joint_covariance
from riskspark.fitting.logistic_recalibration import LogisticRecalibrationFitter
from riskspark.fitting.ratios import RatioEstimate
from riskspark.formulas.time_scale import TimeScaleName
from riskspark.models.base import AnyModel, Model
from riskspark.models.fitted.age_bands import AgeBands
from riskspark.models.fitted.development import Development
from riskspark.models.fitted.entry_age import formulas_of_disease, relative_risk_has_entry_age
from riskspark.models.fitted.recalibrated import Rescaled
from riskspark.models.fitted.registry import Cuts, RateKeys, Registry, on_bands
from riskspark.models.genetic.segregation import Segregation
from riskspark.statistics.batch import Batch

UNATTRIBUTED = "one_minus_attributable_risk"
ALL_AGES = (0.0, OLDEST_AGE)


class RecalibrationKeys(RateKeys):
    """Another model, brought to the input's own rates or to a registry's."""

    model: Any
    """The model to recalibrate. It is any entry of `models` that needs no fit."""
    method: Literal["scale", "attributable_risk", "logistic"] = "scale"
    """With `scale` the hazards are multiplied by a factor, and with `attributable_risk` their baseline is
    replaced. With `logistic` the logit of risk gets an intercept and a slope at each horizon."""
    breaks: Cuts | None = Field(default=None, min_length=2, max_length=MOST_BREAKS)
    """The edges of the bands that each get a factor or a rate. The model then covers only those bands."""

    def _usable_keys(self) -> set[str]:
        usable = {"model", "method"}
        if self.method == "logistic":
            return usable
        if self.rates is not None:
            usable |= {"rates", "competing_rates", "attributable_risk"}
        if self.rates is None or self.method == "scale":
            usable.add("breaks")
        if self.method == "attributable_risk":
            usable |= {"attributable_risk", "attributable_risk_ages"}
        return usable

    @model_validator(mode="after")
    def _every_key_is_used(self) -> Self:
        unused = self.model_fields_set - self._usable_keys()
        if unused:
            method: str = self.method
            if self.method != "logistic":
                method += " without rates" if self.rates is None else " with rates"
            raise ValueError(f"the method {method} cannot use {listing(sorted(unused))}: remove it")
        return self

    @model_validator(mode="after")
    def _attributable_risk_is_possible(self) -> Self:
        sources = ["cohort"] if self.method == "scale" else ["cases", "cohort"]
        if self.rates is not None:
            sources.append("population")
        if self.attributable_risk is not None and self.attributable_risk not in sources:
            raise ValueError(f"here attributable_risk is one of {listing(sources)}")
        return self


def recalibration_fitter(keys: RecalibrationKeys, setup: FitterSetup) -> Fitter:
    """Make the fitter of the method that the keys name."""
    base = setup.nested_model(keys.model)
    if keys.method == "logistic":
        return LogisticRecalibrationFitter(base, setup)
    return HazardRecalibrationFitter(keys, base, setup)


@dataclass(frozen=True)
class _Layout:
    """What the first pass fixes for a recalibration."""

    ratios: dict[str, BandRatio]
    """The ratios to estimate, by the `fit` that reports them. The first one's bands are those of the model."""
    scale: TimeScaleName
    base_has_competing: bool
    summary: DataSummary


def _form_of_hazards(model: str, batch: Batch) -> Ints:
    """Count whether the model has a competing hazard, and whether it runs on time since entry."""
    hazards = batch.hazards(model)
    return np.array([hazards.has_competing, hazards.factored.from_entry], dtype=np.int64)


class HazardRecalibrationFitter(Fitter):
    """Another model's hazards, with a new level in each band. Pastor-Barriuso et al. (2013), appendix.

    The method `scale` multiplies each cause's hazard by

        observed events / the model's cumulative hazard

    in each band. With `rates`, the registry's cumulative rate over the same follow-up stands for the events.

    The method `attributable_risk` keeps only the model's relative risks rr. The new baseline is a rate times
    1 - AR, and the competing hazard is a rate alone. The rates are the registry's, or events / person-years.
    1 - AR is the cases' mean of 1 / rr (Pfeiffer & Gail 5.4), or person-years / the integral of rr (5.6).
    """

    base: AnyModel
    features = frozenset({Feature.COHORT_FIT, Feature.RECALIBRATED})

    def __init__(self, keys: RecalibrationKeys, base: BaseModelEntry, setup: FitterSetup) -> None:
        self.base, self._base_entry = base
        if not isinstance(self.base, Model):
            raise JobError(f"{self.base.name} has risks but no hazards: recalibrate it with method: logistic.")
        if keys.method == "attributable_risk" and isinstance(self.base, Segregation):
            raise JobError(
                f"The hazards of {self.base.name} are no baseline times a relative risk: use method: scale."
            )
        if keys.method == "attributable_risk" and relative_risk_has_entry_age(self.base):
            raise JobError(
                f"The rates hold the effect of age, and the relative risks of {self.base.name} have entry_age "
                "too: use method: scale."
            )
        if keys.method == "attributable_risk":
            self.formulas_on_rates = formulas_of_disease(self.base)
        self._keys = keys
        self._limits = setup.limits
        self._registry = None if keys.rates is None else Registry.read(keys, [], setup.folder)
        self._source = keys.attributable_risk or ("cohort" if keys.method == "scale" else "cases")
        self._is_population = self._source == "population"
        self.outcome = "weight" if self._is_population else "follow_up"

    def first_pass(self) -> Computation[_Layout]:
        """Choose the ratios to estimate, and their bands."""
        summary, (has_competing, from_entry) = yield from together(
            once(SummariseData((), "age", self._limits)), once(Total(partial(_form_of_hazards, self.base.name)))
        )
        if from_entry and (self._registry or self._keys.method != "scale"):
            raise self.refusal(
                f"{self.base.name} runs on time since entry, so use method: scale without rates."
            )
        if self._keys.method == "scale":
            ratios = self._factors(summary, bool(has_competing))
        else:
            ratios = self._rates_and_attributable_risk(summary)
        return _Layout(ratios, "follow_up" if from_entry else "age", bool(has_competing), summary)

    def development(self, layout: _Layout, /) -> Development:
        """Return the bands of age whose level rests on the events of very few people."""
        if self._registry or layout.scale != "age":
            return Development()
        edges = next(iter(layout.ratios.values())).edges
        return Development(thin=thin_follow_up(layout.summary, "age", edges))

    def _ratio(self, edges: Floats, numerator: Measure, denominator: Measure, cause: int = 0) -> BandRatio:
        return BandRatio(
            self.base.name, edges, numerator, denominator, cause, self._is_population, self._registry
        )

    def _edges(self, default: Floats) -> Floats:
        """Return the edges of the model's bands, which lie within the ages of any registry."""
        breaks = self._keys.breaks
        if not self._registry:
            return np.array(breaks) if breaks else default
        with_rates = np.flatnonzero(~np.isnan(self._registry.rates[0, 0]))
        covered = self._registry.edges[with_rates[0] : with_rates[-1] + 2]
        return np.unique(np.clip(breaks, covered[0], covered[-1])) if breaks else covered

    def _factors(self, summary: DataSummary, base_has_competing: bool) -> dict[str, BandRatio]:
        edges = self._edges(default=np.array(ALL_AGES))
        if self._registry:
            return {"disease_factor": self._ratio(edges, "registry_hazard", "model_hazard")}
        ratios = {"disease_factor": self._ratio(edges, "events", "model_hazard")}
        if base_has_competing and summary.competing_events:
            ratios["competing_factor"] = self._ratio(edges, "events", "model_hazard", cause=1)
        return ratios

    def _rates_and_attributable_risk(self, summary: DataSummary) -> dict[str, BandRatio]:
        edges = self._edges(default=default_breaks("age", *summary.span))
        ratios = {}
        if not self._registry:
            ratios["disease_rate"] = self._ratio(edges, "events", "years")
            if summary.competing_events:
                ratios["competing_rate"] = self._ratio(edges, "events", "years", cause=1)
        cuts = [*ALL_AGES, *(self._keys.attributable_risk_ages or ())]
        bands = np.unique(np.clip(cuts, edges[0], edges[-1]))
        if self._source == "cases":
            ratios[UNATTRIBUTED] = self._ratio(bands, "case_over_relative", "events")
        else:
            ratios[UNATTRIBUTED] = self._ratio(bands, "years", "relative_years")
        return ratios

    def fit(self, layout: _Layout, context: FitContext, /) -> Computation[list[Fitted]]:
        """Return the model of everyone, and then one without each fold."""
        edges = next(iter(layout.ratios.values())).edges
        unused_follow_up, warnings, *by_fold = yield from together(
            ready([]) if self._is_population else note_follow_up_outside(layout.scale, edges, self.base.name),
            _check_attributable_risk(layout),
            *(_estimate_ratios(layout, left_out) for left_out in context.left_out),
        )
        fitted = [
            Fitted(self._model(layout, estimates, left_out))
            for left_out, estimates in zip(context.left_out, by_fold, strict=True)
        ]

        of_everyone = fitted[0]
        of_everyone.estimates = yield from together(
            *(_log_ratios(name, ratio, by_fold[0][name], context) for name, ratio in layout.ratios.items())
        )
        of_everyone.notes = _eventless_band_notes(layout, by_fold[0]) + unused_follow_up + warnings
        if layout.base_has_competing and "competing" not in of_everyone.model.changes:
            template = "it keeps the competing hazard of {base}, having none of its own to go by"
            of_everyone.notes.append(Note("competing_hazard_kept", template, base=self.base.name))
        return fitted

    def _model(self, layout: _Layout, estimates: dict[str, RatioEstimate], left_out: int) -> Rescaled:
        """Put the ratios and any registry's rates on common bands, and make each cause's change from them."""
        all_edges = [ratio.edges for ratio in layout.ratios.values()]
        if self._registry:
            all_edges.append(self._registry.edges)
        edges = np.unique(np.concatenate(all_edges))

        values = {}
        for name, ratio in layout.ratios.items():
            self._require_usable(name, ratio.edges, estimates[name].value, left_out)
            values[name] = on_bands(ratio.edges, estimates[name].value, edges)
        if self._registry:
            rates = on_bands(self._registry.edges, self._registry.rates[:, 0], edges)
            values |= {f"{cause}_rate": rate for cause, rate in zip(CAUSES, rates, strict=False)}

        changes = {}
        if self._keys.method == "scale":
            changes["disease"] = "factor", values["disease_factor"]
        else:
            changes["disease"] = "baseline", values["disease_rate"] * values[UNATTRIBUTED]
        if "competing_factor" in values:
            changes["competing"] = "factor", values["competing_factor"]
        elif "competing_rate" in values:
            changes["competing"] = "baseline", values["competing_rate"]
        return Rescaled(self.base, self._base_entry, edges, changes)

    def _require_usable(self, name: str, edges: Floats, values: Floats, left_out: int) -> None:
        gap = first_gap(~np.isnan(values)[None])
        if gap is not None:
            raise self.refusal(
                f"its {name} has nothing to go by from {edges[gap]:g} to {edges[gap + 1]:g}: use wider bands.",
                left_out,
            )
        if not (values > 0).any():
            raise self.refusal(
                f"its {name} has no events or no follow-up: check the column event, and its ages.", left_out
            )


def _estimate_ratios(layout: _Layout, left_out: int) -> Computation[dict[str, RatioEstimate]]:
    estimates = yield from together(*(ratio.estimate(left_out) for ratio in layout.ratios.values()))
    return dict(zip(layout.ratios, estimates, strict=True))


def _check_attributable_risk(layout: _Layout) -> Computation[list[Note]]:
    """Warn if the model has an attributable risk, and that changes within its bands of age."""
    if UNATTRIBUTED not in layout.ratios:
        return ready([])
    ratio = layout.ratios[UNATTRIBUTED]
    first, *cuts, last = ratio.edges.tolist()
    age_bands = AgeBands.of(cuts, first, last)
    return check_age_bands(replace(ratio, edges=np.array([first, *age_bands.finer_cuts, last])), age_bands)


def _band_names(edges: Floats) -> list[str]:
    return ["all ages"] if tuple(edges) == ALL_AGES else names_between(edges)


def _log_ratios(
    name: str, ratio: BandRatio, estimate: RatioEstimate, context: FitContext
) -> Computation[Estimates]:
    """Report the logs of the ratios that are above zero. A count's has the Poisson variance 1 / events."""
    sandwich = yield from joint_covariance([estimate.influence], context.design)
    covariance = sandwich.in_sample
    if ratio.numerator == "events" and not context.design.weighted:
        covariance = np.diag(1 / np.maximum(estimate.events, 1))
    is_positive = estimate.value > 0
    return Estimates(
        fit=name,
        terms=np.array(_band_names(ratio.edges))[is_positive].tolist(),
        estimate=np.log(estimate.value[is_positive]),
        covariance=covariance[np.ix_(is_positive, is_positive)],
        events=estimate.events[is_positive],
        null=0.0 if name.endswith("factor") else None,
    )


def _eventless_band_notes(layout: _Layout, estimates: dict[str, RatioEstimate]) -> list[Note]:
    notes = []
    for name, ratio in layout.ratios.items():
        is_zero = estimates[name].value == 0
        if is_zero.any():
            bands = listing(np.array(_band_names(ratio.edges))[is_zero], BANDS_IN_A_NOTE)
            template = "its {ratio} is zero where there was no event, in {bands}"
            notes.append(Note("ratio_without_events", template, ratio=name, bands=bands))
    return notes
