"""The risk sets of a Fine-Gray fit, divided by the strata of the job key `censoring`.

A stratum of the weights is a combination of the model's own strata and those of `censoring`. A cell is one such
stratum at one event time, up to the end of its follow-up. Sums over the rows are kept by cell, because the
weights differ between the strata. They are then added over the cells of each risk set.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import CENSORED, DISEASE, Floats, Ints, ticks
from riskspark.core.limits import Limits
from riskspark.core.notes import Note
from riskspark.core.statistic import Statistic, Through
from riskspark.fitting.data_summary import DataSummary, SummariseData
from riskspark.fitting.fitter import study_of
from riskspark.fitting.influence import by_person
from riskspark.fitting.risk_sets import TIME_BITS, BatchRows, EventTimeRiskSets
from riskspark.formulas.formula import Formula
from riskspark.formulas.time_scale import TimeScaleName
from riskspark.formulas.variables import Variables
from riskspark.inputs.values import Labels
from riskspark.kernels.partial_likelihood import RegressionRows, subtract_by_block
from riskspark.statistics.batch import Batch
from riskspark.statistics.censoring_terms import CensoringTerms

SMALL_STRATUM = 30
SHARE_IN_SMALL_STRATA = 0.1
"""A note says so if more than this share of the people are in strata with fewer than `SMALL_STRATUM`."""


def _with_censoring_variables(batch: Batch) -> Batch:
    """Return the batch with the columns that `censoring` reads among those of its study."""
    study = study_of(batch)
    of_censoring = batch.censoring_variables
    assert of_censoring is not None
    numbers = {**study.variables.numbers, **of_censoring.numbers}
    labels = {**study.variables.labels, **of_censoring.labels}
    return replace(batch, study=replace(study, variables=Variables(len(batch), numbers, labels)))


def _censoring_as_the_event(batch: Batch) -> Batch:
    event = np.where(batch.event == CENSORED, DISEASE, CENSORED).astype(batch.event.dtype)
    return replace(_with_censoring_variables(batch), event=event)


def has_terms(formula: Formula) -> bool:
    """Say whether a formula of censoring has any term."""
    return bool(formula.factors)


def summarise_censoring(
    terms: CensoringTerms, model_strata: Sequence[str], scale: TimeScaleName, limits: Limits
) -> Statistic[Batch, list[object], DataSummary]:
    """Return the first pass for the strata of the weights, in which a censoring counts as the disease."""
    strata = list(dict.fromkeys([*model_strata, *terms.strata]))
    summarise = SummariseData([terms.formula], scale, limits, strata, has_terms(terms.formula))
    return Through(summarise, _censoring_as_the_event)


def small_strata_notes(summary: DataSummary, terms: CensoringTerms) -> list[Note]:
    """Say so if many people are in small strata. `summary` is what `summarise_censoring` found.

    As in cmprsk, a stratum's weights end with its last follow-up, even where that ends with an event.
    """
    in_small_strata = sum(stratum.rows for stratum in summary.follow_up if stratum.rows < SMALL_STRATUM)
    if not terms.strata or in_small_strata <= SHARE_IN_SMALL_STRATA * summary.rows:
        return []
    template = (
        "many people are in strata of censoring with fewer than {size}, whose weights end early, "
        "so its risks at late times may be too high: merge strata, or use a formula"
    )
    return [Note("small_censoring_strata", template, size=SMALL_STRATUM)]


class CensoringRiskSets(EventTimeRiskSets):
    """The risk sets of the Cox model of censoring. They hold those who have an event at the same time."""

    def rows(self, batch: Batch, weight: Floats) -> BatchRows:
        """Make the rows of one batch, in which the censored are the cases."""
        return super().rows(_with_censoring_variables(batch), weight)


class CellBlocks(NamedTuple):
    """The blocks of a baseline's covariance. A run is the cells of one stratum that are in one block."""

    run_of_cell: Ints
    run_edges: Ints
    block_of_run: Ints
    blocks: int

    def total(self, values: Floats) -> Floats:
        """Add [cell, measure] into [block, measure]."""
        return by_person(values, self.block_of_run[self.run_of_cell], self.blocks)

    def subtract(
        self, first: Ints, end: Ints, factor: Floats, cumulative: Floats, person: Ints, totals: Floats
    ) -> None:
        """Take from `totals[person, block]` each row's factor times the growth of `cumulative` in its cells."""
        subtract_by_block(
            first, end, factor, cumulative, self.run_of_cell, self.run_edges, self.block_of_run, person, totals
        )


@dataclass(frozen=True, eq=False)
class CensoringCells(EventTimeRiskSets):
    """The cells, as risk sets of their own.

    With a formula of censoring, each row carries that formula's columns after the model's own.
    """

    pooled: EventTimeRiskSets
    """The model's risk sets."""
    set_of_cell: Ints
    of_censoring: CensoringRiskSets | None
    """The risk sets of the Cox model of censoring, if there is a formula and anyone is censored."""

    @classmethod
    def of(cls, pooled: EventTimeRiskSets, summary: DataSummary, terms: CensoringTerms) -> "CensoringCells":
        """Divide a model's risk sets. `summary` is what `summarise_censoring` found."""
        strata = summary.strata
        labels = {
            name: Labels(np.arange(len(strata)), [key[position] for key in strata.keys])
            for position, name in enumerate(strata.columns)
        }
        first_key = pooled.strata.of(labels, len(strata)) << TIME_BITS
        last_ticks = ticks(np.array([stratum.last for stratum in summary.follow_up]))
        first_set = np.searchsorted(pooled.keys, first_key)
        end_set = np.searchsorted(pooled.keys, first_key | last_ticks, side="right")
        set_of_cell = np.concatenate(list(map(np.arange, first_set, end_set)))
        stratum_of_cell = np.repeat(np.arange(len(strata)), end_set - first_set)
        keys = (stratum_of_cell << TIME_BITS) | pooled.time_ticks[set_of_cell]

        of_censoring = None
        if has_terms(terms.formula) and summary.disease_events:
            times = [stratum.event_times[0] for stratum in summary.follow_up]
            formula = summary.fixed(terms.formula, strata.columns)
            of_censoring = CensoringRiskSets.at(times, formula, pooled.time_scale, strata, CENSORED)
        return cls(pooled.formulas, pooled.time_scale, strata, DISEASE, keys, pooled, set_of_cell, of_censoring)

    def rows(self, batch: Batch, weight: Floats) -> BatchRows:
        """Make the rows of one batch. The model's own terms come from its study, which may be imputed."""
        study = study_of(batch)
        of_censoring = batch.censoring_variables
        assert of_censoring is not None
        variables = replace(study.variables, labels={**of_censoring.labels, **study.variables.labels})
        rows, origin = super().rows(replace(batch, study=replace(study, variables=variables)), weight)
        if self.of_censoring:
            (formula,) = self.of_censoring.formulas
            carried = formula.matrix(of_censoring)
            rows = rows._replace(x=np.hstack([rows.x, carried[origin]]))
        return BatchRows(rows, origin)

    def design(self, rows: RegressionRows) -> Floats:
        """Return the model's own columns."""
        return rows.x[:, : len(self.terms)]

    def pool(self, values: Floats) -> Floats:
        """Add [cell, ...] into [risk set, ...]."""
        totals = by_person(values.reshape(self.size, -1), self.set_of_cell, self.pooled.size)
        return totals.reshape(self.pooled.size, *values.shape[1:])

    def of_each_set(self, values: Floats) -> Floats:
        """Return a value for each risk set, from values of the cells that are the same throughout each."""
        by_set = np.zeros(self.pooled.size)
        by_set[self.set_of_cell] = values
        return by_set

    def in_blocks(self, block_edges: Ints) -> CellBlocks:
        """Return the cells' part in the blocks that start at these of the model's risk sets."""
        block_of_cell = np.searchsorted(block_edges, self.set_of_cell, side="right") - 1
        starts_run = self.restarts | (np.diff(block_of_cell, prepend=-1) != 0)
        run_edges = np.append(np.flatnonzero(starts_run), self.size)
        return CellBlocks(np.cumsum(starts_run) - 1, run_edges, block_of_cell[starts_run], len(block_edges) - 1)
