"""The joint Poisson calibration of Brentnall & Cuzick 6.4 and Table 2, with the user's own covariates.

Follow-up is added into cells of year, risk group and covariates, with offset log E. The solver works on
those cells on the driver while they fit `MOST_CELLS`, and beyond that in passes, to the same answer.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from riskspark.core.arrays import OLDEST_AGE, Floats, Ints, Mask
from riskspark.core.errors import listing
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.result_rows import ResultRows, Row
from riskspark.core.statistic import Computation, Statistic, Total, once, ready, together
from riskspark.kernels.hazards import HAZARD, OBSERVED, person_time
from riskspark.kernels.sums import patterns, sum_by
from riskspark.statistics.batch import Batch
from riskspark.statistics.calibration.dispersion import own_cells
from riskspark.statistics.groups import Grouping
from riskspark.statistics.inference import NO_CASES, chi_square, wald, why_not_estimated
from riskspark.statistics.regression.newton import Fit, Likelihood, maximise
from riskspark.statistics.regression.poisson import poisson_likelihood
from riskspark.statistics.sampling import SamplingDesign, Spread

JOINT_LIKELIHOOD_RATIO = define_metric(
    MetricSpec(
        name="joint_likelihood_ratio",
        label="likelihood-ratio",
        definition=(
            "Twice the log likelihood that the joint calibration regression loses without one variable. "
            "The term `all` tests every coefficient, and so tests perfect calibration."
        ),
        lowest=0.0,
        reveals="the cases",
    )
)
JOINT_WALD = define_metric(
    MetricSpec(
        name="joint_wald",
        label="Wald",
        definition=(
            "Wald's chi-square for one variable's coefficients in the joint calibration regression. "
            "It replaces the likelihood ratio in a weighted sample."
        ),
        lowest=0.0,
        reveals="the cases",
    )
)

MOST_CELLS = 500_000
NO_HAZARD = -1000.0
"""Stands for minus infinity, the estimate for a group without cases: its exponential is exactly zero."""
_TIME_TERMS = ["intercept", "year_1", "year_trend"]


@dataclass(frozen=True)
class _Cells:
    keys: Floats
    """[variable, cell]: the year, each factor's code, then each numeric covariate."""
    counts: Floats
    """[O or E, cell]"""


@dataclass(frozen=True)
class _Design:
    """The terms: those of time, an indicator for every level of every factor, then the numeric ones."""

    model: str
    factors: Sequence[Grouping]
    numeric: Sequence[str]
    centres: Floats | None = None
    """For each term, what to subtract from it. Centring keeps the digits of a covariate such as a year."""

    def terms(self) -> list[str]:
        levels = [f"{by.name}[{'' if level is None else level}]" for by in self.factors for level in by.labels]
        return [*_TIME_TERMS, *levels, *self.numeric]

    def blocks(self) -> dict[str, range]:
        """The terms of each variable."""
        sizes = {by.name: len(by) for by in self.factors} | dict.fromkeys(self.numeric, 1)
        starts = np.cumsum([len(_TIME_TERMS), *sizes.values()]).tolist()
        return {
            name: range(start, start + size) for (name, size), start in zip(sizes.items(), starts, strict=False)
        }

    def _variables(self, batch: Batch) -> Floats:
        columns = [*(by.codes(batch) for by in self.factors), *(batch.numbers[name] for name in self.numeric)]
        return np.array(columns, dtype=np.float64)

    def cells(self, batch: Batch) -> _Cells:
        keys, pattern = patterns(self._variables(batch))
        follow_up, event = batch.followed(self.model)
        people = (batch.hazards(self.model).factored, batch.entry_age, follow_up, event, batch.weight)
        years = np.arange(math.ceil(follow_up.max()) + 2.0)
        cells = person_time(*people, np.zeros(len(batch)), years, pattern, keys.shape[1], False)
        group, year = np.nonzero(cells[:, :, HAZARD] + cells[:, :, OBSERVED])
        counts = np.stack([cells[group, year, OBSERVED], cells[group, year, HAZARD]])
        return _Cells(np.vstack([year + 1.0, keys[:, group]]), counts)

    def matrix(self, cells: _Cells) -> sparse.csr_array:
        year, *rest = cells.keys
        ones = np.ones(len(year))
        entries = [(0 * ones, ones), (ones, year == 1), (2 * ones, np.maximum(year - 2, 0))]
        for index, (block, value) in enumerate(zip(self.blocks().values(), rest, strict=True)):
            if index < len(self.factors):
                entries.append((block.start + value, ones))
            else:
                centre = 0 if self.centres is None else self.centres[block.start]
                entries.append((block.start * ones, value - centre))
        term, value = (np.column_stack(part).ravel() for part in zip(*entries, strict=True))
        starts = np.arange(len(year) + 1) * len(entries)
        return sparse.csr_array((value, term.astype(np.int64), starts), shape=(len(year), len(self.terms())))

    def likelihood(self, beta: Floats, batch: Batch) -> Likelihood:
        cells = self.cells(batch)
        return poisson_likelihood(self.matrix(cells), cells.counts[0], cells.counts[1], beta)

    def _person_years(self, batch: Batch) -> tuple[Ints, sparse.csr_array, Floats]:
        person, year, cells = own_cells(
            batch, self.model, np.zeros(len(batch)), np.arange(OLDEST_AGE + 1), False
        )
        keys = np.vstack([year + 1.0, self._variables(batch)[:, person]])
        return person, self.matrix(_Cells(keys, cells)), cells[[OBSERVED, HAZARD]]

    def scores(self, sampling: SamplingDesign, beta: Floats, batch: Batch) -> Spread:
        person, matrix, (observed, expected) = self._person_years(batch)
        residuals = (observed - expected * np.exp(matrix @ beta), (person, np.arange(len(person))))
        terms = sparse.csr_array(residuals, shape=(len(batch), len(person))) @ matrix
        return sampling.spread(batch.weight, sampling.unit_of(batch), terms)

    def unweighted_cases(self, batch: Batch) -> Floats:
        cells = self.cells(replace(batch, sampling_weight=None))
        return self.matrix(cells).T @ cells.counts[0]


_Gathered = tuple[Floats, _Cells | None]


@dataclass(frozen=True)
class _Gather(Statistic[Batch, _Gathered, _Gathered]):
    """O and E summed under each term, and the cells themselves unless there are too many."""

    design: _Design
    most_cells: int

    def summarise(self, batch: Batch) -> _Gathered:
        cells = self.design.cells(batch)
        return self.design.matrix(cells).T @ cells.counts.T, self._within_budget(cells)

    def merge(self, left: _Gathered, right: _Gathered) -> _Gathered:
        cells = None
        if left[1] and right[1]:
            keys, cell = patterns(np.hstack([left[1].keys, right[1].keys]))
            counts = sum_by(cell, keys.shape[1], np.hstack([left[1].counts, right[1].counts]))
            cells = self._within_budget(_Cells(keys, np.ascontiguousarray(counts.T)))
        return left[0] + right[0], cells

    def _within_budget(self, cells: _Cells) -> _Cells | None:
        return cells if cells.keys.shape[1] <= self.most_cells else None

    def finish(self, summary: _Gathered) -> _Gathered:
        return summary


def joint_calibration(
    model: str, factors: Sequence[Grouping], numeric: Sequence[str], sampling: SamplingDesign
) -> Computation[ResultRows]:
    """`factors` starts with the risk groups."""
    design = _Design(model, factors, numeric)
    terms, blocks = design.terms(), design.blocks()
    (margins, cells), rows = yield from together(
        once(_Gather(design, MOST_CELLS)),
        once(Total(design.unweighted_cases)) if sampling.weighted else ready(None),
    )
    cases, expected = margins.T
    is_numeric = np.arange(len(terms)) >= len(terms) - len(numeric)
    found = ResultRows()
    impossible = [terms[index] for index in np.flatnonzero(~is_numeric & (cases > 0) & (expected == 0))]
    if impossible or not cases[0]:
        why = f"not estimated: {listing(impossible, 5)} has cases, and the model expects none"
        for term in _TIME_TERMS:
            found.add("coefficients", fit="calibration_joint", term=term, note=why if impossible else NO_CASES)
        return found

    centres = np.where(is_numeric, cases / cases[0], 0.0)
    design = replace(design, centres=centres)
    matrix = design.matrix(cells) if cells else None

    def evaluate(beta: Floats) -> Computation[Likelihood]:
        if cells:
            return poisson_likelihood(matrix, cells.counts[0], cells.counts[1], beta)
        return (yield Total(partial(design.likelihood, beta)))

    # Terms that are never negative, and zero for every case, have the estimate minus infinity.
    caseless = (cases == 0) & ~is_numeric
    reference = _references([blocks[by.name] for by in factors], caseless)
    notes = dict.fromkeys(np.flatnonzero(reference).tolist(), "the reference group")
    for index in np.flatnonzero(caseless).tolist():
        notes[index] = f"not estimated: no {'cases' if expected[index] else 'follow-up'} under this term"

    def fit_without(dropped: Sequence[int]) -> Computation[Fit]:
        kept = np.ones(len(terms), dtype=bool)
        kept[list(dropped)] = False
        start = np.where(kept & caseless, NO_HAZARD, 0.0)
        start[0] = math.log(cases[0] / expected[0])
        return maximise(evaluate, start, kept & ~caseless & ~reference)

    def rank(fit: Fit) -> int:
        return int(np.sum(np.isfinite(fit.se) | ((fit.estimate == NO_HAZARD) & (expected > 0))))

    tested = {"follow_up_year": range(1, len(_TIME_TERMS)), **blocks}
    full, *reduced = yield from together(
        fit_without(()), *map(fit_without, () if sampling.weighted else tested.values())
    )
    if sampling.weighted and not full.diverging.any():
        full = full.sandwich(sampling.variance((yield Total(partial(design.scores, sampling, full.estimate)))))
    full = full.uncentred(centres)
    rows = cases if rows is None else rows
    for index, name in enumerate(terms):
        note = notes.get(index) or why_not_estimated(full, terms, index)
        estimate = {"estimate": 0.0} if reference[index] else wald(full.estimate[index], full.se[index])
        # An error reveals the cases of its level and of the reference, and those reveal the other levels'.
        levels = next((list(blocks[by.name]) for by in factors if index in blocks[by.name]), [0, 1])
        behind = {"cells": (*rows[levels], *rows[reference])}
        found.add("coefficients", fit="calibration_joint", term=name, note=note, **estimate, **behind)
        if full.collinear[index] and index >= len(_TIME_TERMS) + len(factors[0]):
            found.notes.append(f"{model}: in the joint calibration a term was {note}.")
    failure = why_not_estimated(full, terms, 0)
    if failure:
        found.notes.append(f"{model}: the joint calibration was {failure}.")

    if sampling.weighted:
        tests = {name: _wald_test(full, block) for name, block in ({"all": range(len(terms))} | tested).items()}
    else:
        # Against perfect calibration, every coefficient zero, the log likelihood is minus E.
        nested = {"all": (-expected[0], 0)} | {
            name: (fit.log_likelihood, rank(fit)) for name, fit in zip(tested, reduced, strict=True)
        }
        tests = {
            name: chi_square(2 * (full.log_likelihood - log_likelihood), rank(full) - its_rank)
            for name, (log_likelihood, its_rank) in nested.items()
        }
    metric = "joint_wald" if sampling.weighted else "joint_likelihood_ratio"
    about = {"cause": "disease", "method": "cumulative_hazard", "grouping": "overall", "group": "all"}
    for name, test in tests.items():
        row = {"note": failure} if failure else test
        found.add("metrics", metric=metric, term=name, **about, **row, cells=(rows[0],))
    return found


def _wald_test(fit: Fit, block: range) -> Row:
    """A weighted likelihood has no likelihood-ratio test."""
    terms = [term for term in block if math.isfinite(fit.se[term])]
    z, correlation = (
        fit.estimate[terms] / fit.se[terms],
        fit.covariance[np.ix_(terms, terms)] / np.outer(*[fit.se[terms]] * 2),
    )
    if terms and np.linalg.eigvalsh(correlation)[0] < 1e-10:
        return {"note": "not estimated: there are too few clusters or people for so many terms"}
    return chi_square(float(z @ np.linalg.solve(correlation, z)), len(terms))


def _references(blocks: list[range], caseless: Mask) -> Mask:
    """Each factor's first level with cases; for the risk groups the second if it has any, as in Table 2."""
    reference = np.zeros_like(caseless)
    for index, block in enumerate(blocks):
        preferred = [block[1], *block] if index == 0 and len(block) > 2 else block
        reference[next(term for term in preferred if not caseless[term])] = True
    return reference
