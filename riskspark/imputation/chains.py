"""Chained equations: each incomplete variable is drawn in turn from its regression on all the others.

A `Trainer` runs the chains on a sample, on the driver, and keeps the parameters that it drew at each step.
`Incomplete` replays those steps on any batch.
"""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import Floats, Ints
from riskspark.imputation.design import ImputationDesign
from riskspark.imputation.regressions import Estimate, Regression
from riskspark.imputation.sample import Units
from riskspark.kernels import chained as kernel
from riskspark.kernels.random import stream
from riskspark.kernels.sums import patterns, total_by

SMALL_TABLE = 3_000
"""A training table of no more rows than this gets one thread, and a new information matrix at every step."""
_MOST_THREADS = 8
_PILOT_CHAIN = -1
_PILOT_SWEEPS = 2
_KERNEL_KINDS = {
    "binary": kernel.NOMINAL,
    "nominal": kernel.NOMINAL,
    "ordinal": kernel.ORDINAL,
    "continuous": kernel.CONTINUOUS,
}


@dataclass(frozen=True)
class Step:
    """One variable's turn in a sweep."""

    target: int
    theta: Floats
    """The parameters that were drawn for its regression."""
    stream: int
    """With a row's key, this gives the row's random number."""

    def take(self, design: ImputationDesign, table: Floats, rows: Ints, keys: Ints) -> None:
        """Draw the target anew in these rows of the table."""
        kind = _KERNEL_KINDS[design.variables[self.target].kind]
        values = design.scaled(self.target, design.values[self.target])
        kernel.draw(table, rows, keys, self.stream, self.target, design.coding, kind, self.theta, values)


Chain = Sequence[Sequence[Step]]
"""The steps that make one imputed set, by sweep. The first sweep draws each variable from its own margin."""


class Incomplete:
    """A batch, ready to be completed by any chain."""

    def __init__(self, design: ImputationDesign, units: Units) -> None:
        self._design = design
        self._units = units
        self._columns = {target: design.variables[target].encoded(units.variables) for target in design.targets}
        is_missing = np.isnan(list(self._columns.values())).reshape(len(self._columns), len(units))
        self.rows = np.flatnonzero(is_missing.any(axis=0))
        """The rows that lack any value. The table has only these."""
        self._keys = units.key[self.rows]
        self._table = np.nan_to_num(design.table(units.variables[self.rows]))

        is_missing = is_missing[:, self.rows]
        lacks_several = is_missing.sum(axis=0) > 1
        self._missing = {}
        self._missing_with_others = {}
        for target, lacks_target in zip(design.targets, is_missing, strict=True):
            self._missing[target] = np.flatnonzero(lacks_target)
            self._missing_with_others[target] = np.flatnonzero(lacks_target & lacks_several)

    def completed(self, chain: Chain) -> Units:
        """Return the batch as one chain completes it. A row that lacks one value needs only the last sweep."""
        design = self._design
        for sweep in chain:
            rows_to_draw = self._missing if sweep is chain[-1] else self._missing_with_others
            for step in sweep:
                step.take(design, self._table, rows_to_draw[step.target], self._keys)

        variables = self._units.variables
        for target, rows in self._missing.items():
            column = self._columns[target].copy()
            column[self.rows[rows]] = design.unscaled(target, self._table[rows, target])
            variables = design.variables[target].decoded(variables, column)
        return replace(self._units, variables=variables)


class _Run(NamedTuple):
    """What running one chain gives."""

    chain: Chain
    trace: Floats
    """The mean imputed value as [sweep, target]."""
    estimates: dict[int, Estimate]
    """Where each categorical regression ended."""


class Trainer:
    """Runs chains on the rows of one training set."""

    def __init__(
        self,
        design: ImputationDesign,
        units: Units,
        sweeps: int,
        seed: int,
        name: str,
        weight: Floats | None = None,
    ) -> None:
        """`name` keys the random numbers. The posteriors take each row for `weight` rows, or else for one."""
        self._design = design
        self._sweeps = sweeps
        self._seed = seed
        self._name = name
        weight = np.ones(len(units)) if weight is None else weight

        # The table has the incomplete rows, and then one row for each pattern among the complete ones.
        table = design.table(units.variables)
        is_incomplete = np.isnan(table).any(axis=1)
        complete_patterns, pattern = patterns(table[~is_incomplete].T)
        table = np.ascontiguousarray(np.vstack([table[is_incomplete], complete_patterns.T]))
        weight = np.concatenate([weight[is_incomplete], total_by(pattern, weight[~is_incomplete])])
        self._keys = units.key[is_incomplete]

        self._missing = {}
        self._regressions = {}
        for target in design.targets:
            is_missing = np.isnan(table[:, target])
            self._missing[target] = np.flatnonzero(is_missing)
            self._regressions[target] = Regression(design, target, table, np.flatnonzero(~is_missing), weight)
        self._table = np.nan_to_num(table)
        self._is_small = len(table) <= SMALL_TABLE

    def chains(self, sets: int) -> tuple[list[Chain], Floats]:
        """Return a chain for each set, and the mean imputed value or level as [set, sweep, target].

        A short pilot chain gives the solver its starting values.
        """
        pilot = self._run(_PILOT_CHAIN, starts={}, sweeps=_PILOT_SWEEPS)
        run = partial(self._run, starts=pilot.estimates, sweeps=self._sweeps)
        threads = 1 if self._is_small else min(os.cpu_count() or 1, _MOST_THREADS)
        with ThreadPoolExecutor(threads) as pool:
            runs = list(pool.map(run, range(sets)))
        return [run.chain for run in runs], np.array([run.trace for run in runs])

    def _run(self, number: int, starts: dict[int, Estimate], sweeps: int) -> _Run:
        design = self._design
        name = f"{self._name}:{number}"
        random = np.random.default_rng(stream(self._seed, name))
        table = self._table.copy()
        estimates = dict(starts)
        chain = []
        trace = np.full((sweeps + 1, len(design.targets)), np.nan)
        for sweep in range(sweeps + 1):
            steps = []
            for turn, target in enumerate(design.targets):
                if sweep == 0:
                    theta = self._regressions[target].margin()
                else:
                    theta = self._draw_parameters(target, table, estimates, random)
                # The kernel takes a signed integer, so the stream drops one of its 64 bits.
                step = Step(target, theta, stream(self._seed, f"{name}:{sweep}:{target}") >> 1)
                rows = self._missing[target]
                step.take(design, table, rows, self._keys)
                steps.append(step)
                if len(rows):
                    trace[sweep, turn] = design.unscaled(target, table[rows, target]).mean()
            chain.append(steps)
        return _Run(chain, trace[1:], estimates)

    def _draw_parameters(
        self, target: int, table: Floats, estimates: dict[int, Estimate], random: np.random.Generator
    ) -> Floats:
        """Draw one regression's parameters from the table as it stands, and update its `estimates`."""
        regression = self._regressions[target]
        if regression.variable.is_continuous:
            return regression.draw_linear(table, random)
        start = estimates.get(target) or Estimate(regression.margin(), None)
        if self._is_small:  # The information then moves with the imputed values.
            start = Estimate(start.theta, None)
        theta, estimates[target] = regression.draw_categorical(table, start, random)
        return theta
