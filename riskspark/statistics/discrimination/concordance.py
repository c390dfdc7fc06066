"""Harrell's C on follow-up time, and Pastor-Barriuso's C within bands of attained age, with late entry.

Both are the weight of the concordant pairs over that of the comparable pairs:

    C = sum w_i w_j [1(s_i > s_j) + 1(s_i = s_j) / 2] / sum w_i w_j.

The sums are over each case i, and each person j who is at risk when i is diagnosed and is not diagnosed at
that same moment. w is the sampling weight and s the model's score. A competing event is a censoring.
For a cross-validated model, j is in the same fold as i.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from riskspark.core.arrays import DISEASE, OLDEST_AGE, TIE, Floats, Ints, over, ticks
from riskspark.core.horizons import Horizon
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, Total
from riskspark.kernels.hazards import integrate
from riskspark.statistics.batch import Batch, Prediction
from riskspark.statistics.discrimination.pair_counts import Spells, count_pairs, moment
from riskspark.statistics.discrimination.risks_at_entry import check_risks_at_entry
from riskspark.statistics.estimates import Estimate, EstimateArray, EstimateRows, variance_of_combination
from riskspark.statistics.groups import age_labels
from riskspark.statistics.inference import probability
from riskspark.statistics.population import Population
from riskspark.statistics.samples import Sample, View

NO_PAIRS = "no case has anyone to be compared with"
_WIDEST_NARROW_BAND = 10.0
"""In a band of at most so many years, people are ranked by their absolute risk."""

C_INDEX = define_metric(
    MetricSpec(
        name="c_index",
        label="Harrell's C",
        definition=(
            "Among the pairs of a case and someone still at risk when she is diagnosed, the share in which "
            "the case has the higher risk. A tie counts a half, and competing events are censored."
        ),
        lowest=0.0,
        highest=1.0,
        reveals="the cases",
    )
)
AGE_SPECIFIC_C_INDEX = define_metric(
    MetricSpec(
        name="age_specific_c_index",
        label="age-specific C",
        definition=(
            "The concordance in one band of attained age, in which each case is paired with those at risk "
            "at her age of diagnosis."
        ),
        lowest=0.0,
        highest=1.0,
        reveals="the cases in the band",
    )
)
POOLED_C_INDEX = define_metric(
    MetricSpec(
        name="pooled_c_index",
        label="age-specific C, pooled",
        definition="The mean of the age-specific C over the bands, each weighted by its pairs.",
        lowest=0.0,
        highest=1.0,
        reveals="the cases",
    )
)


def _concordance(models: Sequence[str], pair_counts: EstimateArray) -> dict[str, Estimate]:
    """Return each model's C, from its comparable and concordant pairs as [model, count]."""
    by_model = zip(models, pair_counts, strict=True)
    return {model: concordant / comparable for model, (comparable, concordant) in by_model}


def _spells_of_follow_up(models: Sequence[str], horizon: Horizon, sample: Sample, band: int) -> Spells:
    """Return all follow-up as one band, in which everyone is at risk from time 0."""
    return Spells(
        rows=np.arange(len(sample)),
        entry=None,
        exit=moment(sample.time, is_diagnosis=sample.event == DISEASE),
        scores=[sample.values[model, horizon] for model in models],
    )


def c_index(population: Population, models: Sequence[str], horizon: Horizon) -> Computation[ResultRows]:
    """Estimate Harrell's C over all follow-up. The score is the risk at entry over this horizon."""
    cases = population.events[population.events.event == DISEASE]
    spells = partial(_spells_of_follow_up, models, horizon)
    counts = yield from count_pairs(cases, population.design, spells, [0], models)
    rows = EstimateRows(partial(variance_of_combination, counts.covariance), population.paired)
    by_model = _concordance(models, counts.totals[0])
    rows.add_metric(C_INDEX, by_model, probability, NO_PAIRS, horizon=str(horizon), cells=(len(cases),))
    return rows


@dataclass(frozen=True)
class AgeBandView(View):
    """Gives the bands of attained age that each person passes through, and each model's score in each.

    Follow-up ends where the first model runs out of ages, so that every model is judged on the same pairs.
    """

    age_cuts: Sequence[float]

    def outcomes(self, batch: Batch) -> tuple[Floats, Ints]:
        """Return the follow-up and the event, censored at the earliest last age of the models."""
        return batch.followed(*self.models)

    def values(self, batch: Batch) -> dict[Any, NDArray[Any]]:
        """Return the exit age in ticks, the first and last band, and the scores of each model.

        An exit on the edge of two bands belongs to the band that ends there.
        """
        years, _ = self.outcomes(batch)
        cuts = ticks(np.array(self.age_cuts))
        exit_age = ticks(batch.entry_age + years)
        first_band = np.searchsorted(cuts, ticks(batch.entry_age), side="right")
        last_band = np.maximum(np.searchsorted(cuts, exit_age), first_band)
        values: dict[Any, NDArray[Any]] = {
            "exit age": exit_age,
            "first band": first_band,
            "last band": last_band,
        }
        for model in self.models:
            values[model, "scores"] = self._scores(batch.predictions[model], first_band, last_band)
            values[model, "at entry"] = np.full(len(batch), _is_ranked_at_entry(batch.predictions[model]))
        return values

    def _scores(self, prediction: Prediction, first_band: Ints, last_band: Ints) -> Floats:
        """Return the scores as [bands since her first, person].

        The score is the absolute risk over the band, as in Pastor-Barriuso et al. Over a wide band that would
        rank people by who dies first, which these pairs censor, so there it is the disease's cumulative hazard.
        Either is divided by the years of the band for which the model gives her a hazard.
        """
        most_bands = (last_band - first_band).max() + 1
        scores = np.tile(prediction.risk, (most_bands, 1))
        if not prediction.hazards or _is_ranked_at_entry(prediction):
            return scores
        edges = np.array([0.0, *self.age_cuts, max(OLDEST_AGE, self.age_cuts[-1])])
        is_wide = np.diff(edges) > _WIDEST_NARROW_BAND + TIE
        for bands_since_first in range(most_bands):
            gets_there = first_band + bands_since_first <= last_band
            band = first_band[gets_there] + bands_since_first
            hazards = prediction.hazards[gets_there]
            start = np.maximum(edges[band], hazards.first_age)
            end = np.minimum(edges[band + 1], hazards.last_age)
            cumulative_hazards, absolute_risks = integrate(hazards.factored, start, end - start)
            over_band = np.where(is_wide[band], cumulative_hazards[0], absolute_risks[0])
            scores[bands_since_first, gets_there] = over(over_band, end - start)
        return scores


def _is_ranked_at_entry(prediction: Prediction) -> bool:
    """Return whether the model has only risks or runs on time since entry. Its score is the risk at entry."""
    return not prediction.hazards or prediction.hazards.factored.from_entry


def _spells_of_age(models: Sequence[str], sample: Sample, band: int) -> Spells:
    """Return those who are at risk at some age in this band. Each is at risk only after her entry age."""
    first_band, last_band = sample.values["first band"], sample.values["last band"]
    rows = np.flatnonzero((first_band <= band) & (band <= last_band))
    diagnosed_in_band = (sample.event[rows] == DISEASE) & (last_band[rows] == band)
    return Spells(
        rows=rows,
        entry=moment(ticks(sample.entry_age[rows]), is_diagnosis=False),
        exit=moment(sample.values["exit age"][rows], is_diagnosis=diagnosed_in_band),
        scores=[sample.values[model, "scores"][band - first_band[rows], rows] for model in models],
    )


def _cases_of(sample: Sample) -> list[Sample]:
    return [sample[sample.event == DISEASE]]


def age_specific_c_index(view: AgeBandView, population: Population) -> Computation[ResultRows]:
    """Estimate C in each band of attained age that has a case, and over the pairs of all the bands.

    The pooled value's variance allows for the people who pass through several bands.
    """
    # The events of the first pass have no hazards, so a pass fetches the cases again with their scores.
    cases = Sample.joined((yield Total(_cases_of)))
    cases_by_band = np.bincount(cases.values["last band"], minlength=1)
    bands = np.flatnonzero(cases_by_band).tolist()
    # Without any case, one empty band still gives the pooled row its note.
    counts = yield from count_pairs(
        cases, population.design, partial(_spells_of_age, view.models), bands or [0], view.models
    )

    rows = EstimateRows(partial(variance_of_combination, counts.covariance), population.paired)
    labels = age_labels(view.age_cuts)
    for position, band in enumerate(bands):
        by_model = _concordance(view.models, counts.totals[position])
        cells = (cases_by_band[band],)
        rows.add_metric(AGE_SPECIFIC_C_INDEX, by_model, probability, NO_PAIRS, term=labels[band], cells=cells)
    pooled = _concordance(view.models, counts.totals.sum(axis=0))
    rows.add_metric(POOLED_C_INDEX, pooled, probability, NO_PAIRS, term=None, cells=(len(cases),))
    if population.is_whole_cohort:
        for model in view.models:
            if cases.values[model, "at entry"].any():
                c = rows.with_interval(pooled[model], probability)
                rows.notes += check_risks_at_entry(model, cases, cases.values[model, "scores"][0], c)
    return rows
