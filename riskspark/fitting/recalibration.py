"""Another model's hazards, brought to a local cohort or to local rates. Pastor-Barriuso's appendix."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from riskspark.core.arrays import CAUSES, DISEASE, MOMENT, OLDEST_AGE, Floats
from riskspark.core.errors import JobError, listing
from riskspark.core.statistic import Computation, Total, once, together
from riskspark.fitting.attributable import age_bands
from riskspark.fitting.cohort import default_breaks, first_gap, outside, outside_note
from riskspark.fitting.data_summary import DataSummary, SummariseData
from riskspark.fitting.fitter import WHOLE, Estimates, FitContext, Fitted, Fitter
from riskspark.fitting.influence import Covariances
from riskspark.fitting.ratios import Parts, Ratio, Summed
from riskspark.fitting.risk_sets import episodes
from riskspark.formulas.time_scale import TimeScaleName
from riskspark.kernels.hazards import integrate
from riskspark.kernels.sums import accumulated
from riskspark.models.base import AnyModel, Model
from riskspark.models.fitted.recalibrated import Rescaled
from riskspark.models.fitted.registry import Cuts, RateKeys, Registry, on_bands
from riskspark.models.genetic.segregation import Segregation
from riskspark.statistics.batch import Batch

Measure = Literal["events", "years", "hazard", "relative", "per_relative", "registry"]


class RecalibrationKeys(RateKeys):
    model: Any
    method: Literal["scale", "attributable_risk", "logistic"] = "scale"
    breaks: Cuts | None = Field(default=None, min_length=2, max_length=1000)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        allowed = {"model", "method"}
        if self.method != "logistic":
            allowed |= (
                {"rates", "competing_rates", "attributable_risk"} if self.rates is not None else {"breaks"}
            )
            allowed |= {"breaks"} if self.method == "scale" else {"attributable_risk", "attributable_risk_ages"}
        if unused := self.model_fields_set - allowed:
            with_rates = f" {'without' if self.rates is None else 'with'} rates" * (self.method != "logistic")
            raise ValueError(
                f"the method {self.method}{with_rates} cannot use {listing(sorted(unused))}: remove it"
            )
        sources = ["cases"] * (self.method != "scale") + ["cohort"] + ["population"] * (self.rates is not None)
        if self.attributable_risk not in (None, *sources):
            raise ValueError(f"here attributable_risk is one of {listing(sources)}")
        return self


@dataclass(frozen=True)
class _ByBand(Ratio):
    """One measure over another, within the base model's ages.

    A population is followed for a year from entry.
    """

    model: str
    edges: Floats
    above: Measure
    below: Measure
    cause: int
    population: bool
    registry: Registry | None

    @property
    def groups(self) -> int:  # type: ignore[override]
        return len(self.edges) - 1

    def parts(self, batch: Batch) -> Parts:
        (years, event), hazards = batch.followed(self.model), batch.hazards(self.model)
        if self.population:
            years, event = np.minimum(batch.years_in_range(self.model), 1.0), 0 * event
        start = batch.entry_age * (not hazards.factored.from_entry)
        pieces = episodes(start, start + years, self.edges)
        pieces = pieces.only((pieces.band > 0) & (pieces.band < len(self.edges)))
        own, width = hazards[pieces.row].factored._replace(from_entry=False), pieces.stop - pieces.start
        flat, events = (
            own._replace(disease=np.ones_like(own.disease)),
            pieces.final & (event[pieces.row] == self.cause + DISEASE),
        )

        def measure(name: Measure) -> Floats:
            if name == "per_relative":
                moment = np.minimum(width, MOMENT)
                return np.divide(
                    moment, integrate(flat, pieces.stop - moment, moment)[0][0], out=0 * width, where=events
                )
            if name == "registry" and (it := self.registry):
                running = accumulated(np.nan_to_num(it.rates[0, 0]) * np.diff(it.edges))
                return np.interp(pieces.stop, it.edges, running) - np.interp(pieces.start, it.edges, running)
            if name in ("hazard", "relative"):
                return integrate(own if name == "hazard" else flat, pieces.start, width)[0][self.cause]
            return 1.0 * events if name == "events" else width

        return Parts(pieces.row, pieces.band - 1, np.stack([measure(self.above), measure(self.below), events]))


def _traits(model: str, batch: Batch) -> Floats:
    return np.array(
        [batch.hazards(model).has_competing, batch.hazards(model).factored.from_entry], dtype=np.float64
    )


class Recalibration(Fitter):
    base: AnyModel
    takes_start_stop = False

    def __init__(self, keys: RecalibrationKeys, folder: Path, base: AnyModel, entry: Any) -> None:
        self._keys, self.base, self._entry = keys, base, entry
        if not isinstance(base, Model):
            raise JobError(f"{base.name} has risks but no hazards: recalibrate it with method: logistic.")
        if keys.method == "attributable_risk" and isinstance(base, Segregation):
            raise JobError(
                f"The hazards of {base.name} are no baseline times a relative risk: use method: scale."
            )
        self._registry = None if keys.rates is None else Registry.read(keys, [], folder)
        self._source = keys.attributable_risk or ("cohort" if keys.method == "scale" else "cases")
        self.outcome = "weight" if self._source == "population" else "follow_up"

    def look(self) -> Computation[list[Any]]:
        return together(once(SummariseData((), "age")), once(Total(partial(_traits, self.base.name))))

    def _ratios(self, look: DataSummary, has_competing: bool) -> dict[str, _ByBand]:
        """By the `fit` that reports them."""
        keys, registry, found = self._keys, self._registry, {}
        edges = np.array(keys.breaks or [0.0, OLDEST_AGE])

        def ratio(edges: Floats, above: Measure, below: Measure, cause: int = 0) -> _ByBand:
            return _ByBand(self.base.name, edges, above, below, cause, self._source == "population", registry)

        if registry:
            known = np.flatnonzero(~np.isnan(registry.rates[0, 0]))
            covered = registry.edges[known[0] : known[-1] + 2]
            edges = np.unique(np.clip(edges, covered[0], covered[-1])) if keys.breaks else covered
        if keys.method == "scale":
            found["disease_factor"] = ratio(edges, "registry" if registry else "events", "hazard")
            if not registry and has_competing and look.events[1]:
                found["competing_factor"] = ratio(edges, "events", "hazard", 1)
            return found
        if not registry:
            edges = edges if keys.breaks else default_breaks(*look.span, 5.0)
            found = {
                f"{CAUSES[k]}_rate": ratio(edges, "events", "years", k) for k in range(1 + bool(look.events[1]))
            }
        bands = np.unique(np.clip([0.0, *(keys.attributable_risk_ages or ()), OLDEST_AGE], edges[0], edges[-1]))
        measures: Any = ("per_relative", "events") if self._source == "cases" else ("years", "relative")
        return found | {"one_minus_attributable_risk": ratio(bands, *measures)}

    def fit(self, look: list[Any], context: FitContext) -> Computation[list[Fitted]]:
        first, (has_competing, from_entry) = look
        if from_entry and (self._registry or self._keys.method != "scale"):
            raise self.fault(f"{self.base.name} runs on time since entry, so use method: scale without rates.")
        ratios = self._ratios(first, bool(has_competing))
        scale: TimeScaleName = "follow_up" if from_entry else "age"
        left, *sums = yield from together(
            once(Total(partial(outside, scale, *next(iter(ratios.values())).edges[[0, -1]]))),
            *(together(*(ratio.total(k) for ratio in ratios.values())) for k in context.left_out),
        )
        fitted = [
            Fitted(self._model(dict(zip(ratios, each, strict=True)), k))
            for k, each in zip(context.left_out, sums, strict=True)
        ]
        found = yield from together(*(once(Covariances([summed], context.design)) for summed in sums[0]))
        for (name, ratio), summed, (covariance, _) in zip(ratios.items(), sums[0], found, strict=True):
            if ratio.above == "events" and not context.design.weighted:
                covariance = np.diag(1 / np.maximum(summed.events, 1))
            names, some = np.array(age_bands(ratio.edges.tolist())[1:-1]), summed.value > 0
            names = np.array(["all ages"]) if list(ratio.edges) == [0, OLDEST_AGE] else names
            logs, null = np.log(summed.value[some]), 0.0 if name.endswith("factor") else None
            fitted[0].estimates.append(
                Estimates(
                    name,
                    names[some].tolist(),
                    logs,
                    covariance[np.ix_(some, some)],
                    summed.events[some],
                    null=null,
                )
            )
            if (idle := summed.value == 0).any():
                fitted[0].notes.append(
                    f"its {name} is zero where there was no event, in {listing(names[idle], 8)}"
                )
        fitted[0].notes += outside_note(left) * (self._source != "population")
        if has_competing and "competing" not in fitted[0].model.changes:
            fitted[0].notes.append(
                f"it keeps the competing hazard of {self.base.name}, having none of its own to go by"
            )
        return fitted

    def _model(self, sums: dict[str, Summed], left_out: int = WHOLE) -> Rescaled:
        registry, own_edges = (
            self._registry,
            [it.ratio.edges for it in sums.values() if isinstance(it.ratio, _ByBand)],
        )
        edges = np.unique(np.concatenate([*own_edges, registry.edges if registry else []]))
        values = {}
        for (name, summed), own in zip(sums.items(), own_edges, strict=True):
            if gap := first_gap(~np.isnan(summed.value)[None]):
                raise self.fault(
                    f"its {name} has nothing to go by from {own[gap[1]]:g} to {own[gap[1] + 1]:g}: use wider "
                    "bands.",
                    left_out,
                )
            if not (summed.value > 0).any():
                raise self.fault(
                    f"its {name} has no events or no follow-up: check the column event, and its ages.", left_out
                )
            values[name] = on_bands(own, summed.value, edges)
        if registry:
            rates = on_bands(registry.edges, registry.rates[:, 0], edges)
            values |= {f"{cause}_rate": rate for cause, rate in zip(CAUSES, rates, strict=False)}
        changes = {}
        for cause in CAUSES:
            if f"{cause}_factor" in values:
                changes[cause] = "factor", values[f"{cause}_factor"]
            elif f"{cause}_rate" in values:
                share = values["one_minus_attributable_risk"] if cause == "disease" else 1
                changes[cause] = "baseline", values[f"{cause}_rate"] * share
        return Rescaled(self.base, self._entry, edges, changes)
