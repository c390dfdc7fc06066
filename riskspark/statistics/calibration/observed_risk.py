"""The Aalen-Johansen risk at a horizon against the mean predicted risk. Pfeiffer & Gail 6.3.1 and 6.3.3."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from riskspark.core.arrays import CAUSES, COMPETING, DISEASE, TIE, Floats, Ints
from riskspark.core.horizons import Horizon
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.result_rows import ResultRows, Row
from riskspark.core.statistic import Computation, Total, once, together
from riskspark.statistics.batch import Batch
from riskspark.statistics.estimates import as_point, quadratic
from riskspark.statistics.groups import Grouping
from riskspark.statistics.inference import NO_VARIANCE, TAIL, TOO_LATE, chi_square, positive
from riskspark.statistics.outcomes import CASES_AND_NON_CASES
from riskspark.statistics.risk_sets import AT_END, Curve, FindRiskSets, place
from riskspark.statistics.samples import CHUNK_ROWS, Sample, View, in_groups, viewed
from riskspark.statistics.sampling import SamplingDesign, Spread

NO_RISK = 1e-100

OBSERVED_RISK = define_metric(
    MetricSpec(
        name="observed_risk",
        label="observed risk",
        definition="The Aalen-Johansen estimate of the absolute risk of the disease by the horizon.",
        lowest=0.0,
        highest=1.0,
        scale="log",
        reveals=CASES_AND_NON_CASES,
        as_percentage=True,
    )
)
PREDICTED_RISK = define_metric(
    MetricSpec(
        name="predicted_risk",
        label="mean predicted risk",
        definition="The mean of the model's absolute risks over the horizon.",
        lowest=0.0,
        highest=1.0,
        scale="log",
        reveals="the people",
        as_percentage=True,
    )
)
OBSERVED_TO_PREDICTED = define_metric(
    MetricSpec(
        name="observed_to_predicted",
        label="observed to predicted risk",
        definition="The observed risk divided by the mean predicted risk.",
        lowest=0.0,
        scale="log",
        reveals=CASES_AND_NON_CASES,
    )
)
POISSON_CHI_SQUARE = define_metric(
    MetricSpec(
        name="poisson_chi_square",
        label="Poisson chi-square",
        definition="The sum over the groups of (O - E)^2 / E, each term divided by its design effect.",
        lowest=0.0,
        reveals=CASES_AND_NON_CASES,
    )
)
BINOMIAL_CHI_SQUARE = define_metric(
    MetricSpec(
        name="binomial_chi_square",
        label="binomial chi-square",
        definition=(
            "The sum over the groups of (O - E)^2 / V, where V is the sum of r (1 - r) over the group's "
            "risks r. Each term is divided by its design effect."
        ),
        lowest=0.0,
        reveals=CASES_AND_NON_CASES,
    )
)
HOSMER_LEMESHOW = define_metric(
    MetricSpec(
        name="hosmer_lemeshow",
        label="Hosmer-Lemeshow",
        definition="The sum over the groups of (O - E)^2 / (E (1 - E / n)), each divided by its design effect.",
        lowest=0.0,
        reveals=CASES_AND_NON_CASES,
    )
)
CALIBRATION_BY_DECILE = define_metric(
    MetricSpec(
        name="calibration_by_decile",
        label="calibration by decile",
        definition=(
            "The observed risk (y) against the mean predicted risk (x) in each decile of predicted risk."
        ),
        table="curves",
        lowest=0.0,
        highest=1.0,
        scale="log",
        reveals=f"{CASES_AND_NON_CASES} in the decile",
    )
)


@dataclass(frozen=True)
class Incidence:
    """One cause in one group of people by the horizon, and what one model predicted of it."""

    people: int
    cases: int
    """These two count rows; the rest are weighted."""
    weight: float
    person_years: float
    predicted: float
    bernoulli: float
    """The mean of risk times one minus risk."""
    observed: float
    """NaN if nobody was followed to the horizon."""
    covariance: Floats
    """Of the observed and the predicted risk. In a whole cohort the predicted one is taken as fixed."""
    most_if_none: float | None
    """Without a case, the exact upper limit from those followed to the horizon; None in a weighted sample."""

    def _se(self, of_observed: float, of_predicted: float) -> float:
        gradient = np.array([of_observed, of_predicted])
        se = math.sqrt(quadratic(self.covariance, gradient))
        return se if se > 1e-13 * abs(gradient) @ np.nan_to_num([self.observed, self.predicted]) else 0.0

    @property
    def cells(self) -> Row:
        return {"cells": (self.people, self.cases, self.people - self.cases)}

    def risk(self) -> Row:
        if math.isnan(self.observed):
            return {"note": TOO_LATE}
        return positive(self.observed, self._se(1, 0), 1.0) | self._if_none(1.0)

    def _if_none(self, scale: float) -> Row:
        return {} if self.cases or not self.most_if_none else {"lower": 0.0, "upper": self.most_if_none / scale}

    def prediction(self) -> Row:
        return positive(self.predicted, se, 1.0) if (se := self._se(0, 1)) else {"estimate": self.predicted}

    def ratio(self) -> Row:
        if math.isnan(self.observed) or self.predicted < NO_RISK:
            return {"note": TOO_LATE if math.isnan(self.observed) else "no case was expected"}
        ratio = self.observed / self.predicted
        return positive(ratio, self._se(1, -ratio) / self.predicted) | self._if_none(self.predicted)

    def design_effect(self) -> float:
        """How many times censoring and sampling multiply the variance of O - E; 0 where that is unknown."""
        binomial = self.observed * (1 - self.observed)
        return self._se(1, -1) ** 2 * self.weight / binomial if binomial > 1e-14 else 0.0


def _totals(end: int, keys: Sequence[Any], sample: Sample) -> Floats:
    risks = [sample.values[key] for key in keys]
    terms = [np.minimum(sample.time, end) * TIE, *risks, *(risk * (1 - risk) for risk in risks)]
    return np.array([sample.weight @ term for term in terms])


def _spread(
    design: SamplingDesign, times: Ints, end: int, curves: list[Curve], means: dict[Any, float], sample: Sample
) -> Spread:
    observed = [curve.influence(*place(times, end, sample), np.array([len(times)])) for curve in curves]
    predicted = [sample.values[key] - mean for key, mean in means.items()]
    return design.spread(sample.weight, sample.unit, np.column_stack(observed + predicted))


def incidence(
    events: Sample, design: SamplingDesign, horizon: Horizon, causes: Mapping[Any, int]
) -> Computation[dict[Any, Incidence]]:
    """For each key of the sample's predicted risks, which `causes` maps to the event that it predicts."""
    end, keys = horizon.ticks, list(causes)
    sets, totals = yield from together(
        once(FindRiskSets(events, design, end)), once(Total(partial(_totals, end, keys)))
    )
    weight, last = float(sets.weight.sum()), np.array([len(sets.times)])
    predicted, bernoulli = totals[1:].reshape(2, -1) / (weight or 1)
    curves = {cause: sets.aalen_johansen(cause, DISEASE, COMPETING) for cause in sorted(set(causes.values()))}
    known, followed = sets.reaches_end(), float(sets.people[sets.state >= AT_END].sum())
    if design.weighted and known:
        means = dict(zip(keys, predicted, strict=True))
        spread = yield Total(partial(_spread, design, sets.times, end, list(curves.values()), means))
        scale = np.array([1.0] * len(curves) + [1 / weight] * len(keys))
        joint = design.variance(spread) * np.outer(scale, scale)
        pairs = [[list(curves).index(causes[key]), len(curves) + index] for index, key in enumerate(keys)]
        covariances = [joint[np.ix_(pair, pair)] for pair in pairs]
    else:
        variances = {cause: sets.variances(curve, last)[0] for cause, curve in curves.items()}
        covariances = [np.diag([variances[causes[key]], 0.0]) for key in keys]
    return {
        key: Incidence(
            round(sets.people.sum()),
            round(sets.people[sets.state == causes[key]].sum()),
            weight,
            float(totals[0]),
            float(predicted[index]),
            float(bernoulli[index]),
            float(curves[causes[key]].value[-1]) if known else math.nan,
            covariances[index],
            1 - TAIL ** (1 / followed) if followed and not design.weighted else None,
        )
        for index, key in enumerate(keys)
    }


class _BothCauses(View):
    def risks(self, batch: Batch) -> dict[Any, Floats]:
        return dict(zip((DISEASE, COMPETING), batch.predictions[self.models[0]].risks, strict=True))


def aalen_johansen_method(
    model: str, horizon: Horizon, groupings: Sequence[Grouping], events: Sequence[Batch], design: SamplingDesign
) -> Computation[ResultRows]:
    """O/E for a model that has only risks: n times the observed risk, against the sum of the risks."""
    view = _BothCauses(design, groupings, horizon, [model])
    sample, causes = Sample.joined([view(some) for some in events]), {DISEASE: DISEASE, COMPETING: COMPETING}
    plans = [in_groups(by, sample, lambda _, own: incidence(own, design, horizon, causes)) for by in groupings]
    results = yield from viewed(view, together(*plans), CHUNK_ROWS)
    found, about = ResultRows(), {"method": "aalen_johansen", "horizon": str(horizon)}
    for by, groups in zip(groupings, results, strict=True):
        for code, cause in enumerate(CAUSES, start=1):
            if any(math.isnan(both[code].predicted) for both in groups):
                continue
            for group, both in enumerate(groups):
                it: Incidence = both[code]
                row = {"n": it.people, "person_years": it.person_years, "expected": it.weight * it.predicted}
                row["observed"] = it.weight * it.observed if it.people else 0.0
                ratio = it.ratio() if it.people and (it.predicted or math.isnan(it.observed)) else {}
                names = {"estimate": "oe", "lower": "oe_lower", "upper": "oe_upper", "note": "note"}
                row |= {ours: ratio[name] for name, ours in names.items() if name in ratio}
                found.add("calibration", cause=cause, **about, **by.columns(group), **row, **it.cells)
    return found


def _rows(it: Incidence, **about: Any) -> ResultRows:
    found = ResultRows()
    rows = {
        "observed_risk": it.risk(),
        "predicted_risk": it.prediction(),
        "observed_to_predicted": it.ratio(),
    }
    for metric, row in rows.items():
        cells = {"cells": (it.people,)} if metric == "predicted_risk" else it.cells
        found.add("metrics", metric=metric, **about, **row, **cells)
    return found


def _tests(groups: list[Incidence], whole: Incidence, term: str, design: SamplingDesign) -> ResultRows:
    """Pfeiffer & Gail 6.6 to 6.8. Under censoring O is no count, so each term takes its design effect."""
    groups = [it for it in groups if not math.isnan(it.observed)]
    variances = {
        "poisson_chi_square": [it.predicted for it in groups],
        "binomial_chi_square": [it.bernoulli for it in groups],
        "hosmer_lemeshow": [it.predicted * (1 - it.predicted) for it in groups],
    }
    gaps = np.array([it.observed - it.predicted for it in groups])
    otherwise = whole.design_effect() or (math.nan if design.weighted else 1.0)
    worth = np.array([it.weight / (it.design_effect() or otherwise) for it in groups])
    found = ResultRows()
    for metric, listed in variances.items():
        variance = np.array(listed)
        counted = variance > NO_RISK
        row = chi_square(float(np.sum((worth * gaps**2)[counted] / variance[counted])), int(counted.sum()))
        if np.any(np.abs(gaps[~counted]) > 1e-12):
            row = {"p_value": 0.0, "note": "infinite: a group has outcomes that the model gives no chance"}
        elif np.isnan(worth).any():
            row = {"note": NO_VARIANCE}
        found.add("metrics", metric=metric, term=term, **(row if groups else {"note": TOO_LATE}), **whole.cells)
    return found


def horizon_calibration(
    events: Sample, design: SamplingDesign, horizon: Horizon, deciles: Mapping[str, Grouping], with_curves: bool
) -> Computation[tuple[ResultRows, ResultRows]]:
    """The rows about the population, and those about each of its deciles."""

    def by_decile(model: str, by: Grouping) -> Computation[list[dict[Any, Incidence]]]:
        return in_groups(
            by, events, lambda _, own: incidence(own, design, horizon, {(model, horizon): DISEASE})
        )

    whole, *parts = yield from together(
        incidence(events, design, horizon, {(model, horizon): DISEASE for model in deciles}),
        *(by_decile(model, by) for model, by in deciles.items()),
    )
    found, of_deciles = ResultRows(), ResultRows()
    for (model, by), part in zip(deciles.items(), parts, strict=True):
        it, groups = whole[model, horizon], [each[model, horizon] for each in part]
        found.include(
            _rows(it), _tests([it], it, "overall", design), _tests(groups, it, "decile", design), model=model
        )
        for label, group in zip(by.labels, groups, strict=True):
            if group.people:
                of_deciles.include(_rows(group, grouping=by.name, group=label), model=model)
                if with_curves:
                    point = {"x": group.predicted, **as_point(group.risk()), **group.cells}
                    found.add("curves", model=model, curve="calibration_by_decile", **point)
    return found, of_deciles
