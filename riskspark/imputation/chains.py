"""Chained equations: each incomplete variable is drawn in turn from its regression on all the others.

A `Trainer` runs the chains on a sample, on the driver, and keeps the parameters that it drew at each step.
`Incomplete` replays those steps on any batch. A number that is skewed, or that enters a model by a curve, is
drawn as `compatible` describes.
"""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import Floats, Ints, Mask
from riskspark.formulas.variables import Variables
from riskspark.imputation.compatible import (
    ChainState,
    CompatibleDraw,
    CompatibleRegressions,
    SubstantiveModel,
    Support,
)
from riskspark.imputation.design import ImputationDesign
from riskspark.imputation.model_terms import ModelTerms, needs_compatible_draws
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
_COMPATIBLE_PILOT_SWEEPS = 15
"""Compatible draws learn from the imputed values too, so they take longer to forget their start."""
_DESIGN_CELLS_AT_ONCE = 20_000_000
"""The chains that run at once have design matrices of no more cells than this in all, unless there is one."""
_KERNEL_KINDS = {
    "binary": kernel.NOMINAL,
    "nominal": kernel.NOMINAL,
    "ordinal": kernel.ORDINAL,
    "continuous": kernel.CONTINUOUS,
}


@dataclass(frozen=True)
class ChainTable:
    """The rows that a chain works on."""

    design: ImputationDesign
    values: Floats
    """The design's table, as [row, column]. The draws are written into it."""
    keys: Ints
    variables: Variables
    """The rows as they were read, with their blanks."""

    def completed(self, rows: Ints, but: int | None = None) -> Variables:
        """Return the variables of some rows, with the latest draws in the blanks of every target `but` one."""
        variables = self.variables[rows]
        for target in set(self.design.targets) - {but}:
            variable = self.design.variables[target]
            column = variable.encoded(variables)
            is_missing = np.isnan(column)
            column[is_missing] = self.design.unscaled(target, self.values[rows[is_missing], target])
            variables = variable.decoded(variables, column)
        return variables


@dataclass(frozen=True)
class Step:
    """One variable's turn in a sweep."""

    target: int
    theta: Floats | CompatibleDraw
    """The parameters that were drawn for its regression."""
    stream: int
    """With a row's key, this gives the row's random number."""

    def take(self, table: ChainTable, rows: Ints) -> None:
        """Draw the target anew in these rows of the table."""
        if not len(rows):
            return
        if isinstance(self.theta, CompatibleDraw):
            drawn = self.theta.values(table.completed(rows, but=self.target), table.keys[rows], self.stream)
            table.values[rows, self.target] = drawn
            return
        design = table.design
        kind = _KERNEL_KINDS[design.variables[self.target].kind]
        values = design.scaled(self.target, design.values[self.target])
        kernel.draw(
            table.values, rows, table.keys, self.stream, self.target, design.coding, kind, self.theta, values
        )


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
        variables = units.variables[self.rows]
        self._table = ChainTable(
            design, np.nan_to_num(design.table(variables)), units.key[self.rows], variables
        )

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
                step.take(self._table, rows_to_draw[step.target])

        variables = self._units.variables
        for target, rows in self._missing.items():
            column = self._columns[target].copy()
            column[self.rows[rows]] = design.unscaled(target, self._table.values[rows, target])
            variables = design.variables[target].decoded(variables, column)
        return replace(self._units, variables=variables)


class _Run(NamedTuple):
    """What running one chain gives."""

    chain: Chain
    trace: Floats
    """The mean imputed value as [sweep, target]."""
    estimates: dict[int, Estimate]
    """Where each categorical regression ended."""
    states: dict[int, ChainState]
    """Where the regressions of each compatible draw ended."""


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
        model: SubstantiveModel | None = None,
    ) -> None:
        """`name` keys the random numbers. The posteriors take each row for `weight` rows, or else for one.

        The draws are made compatible with any `model`, for the variables that need it.
        """
        self._design = design
        self._sweeps = sweeps
        self._seed = seed
        self._name = name
        weight = np.ones(len(units)) if weight is None else weight

        compatible_targets = _compatible_targets(design, model, units.variables) if model else []

        # The table has the incomplete rows, and then the complete ones. Compatible draws need each of those,
        # and the other regressions only one row for each pattern.
        table = design.table(units.variables)
        is_incomplete = np.asarray(np.isnan(table).any(axis=1))
        order = np.argsort(~is_incomplete, kind="stable")
        if compatible_targets:
            table, weight = table[order], weight[order]
        else:
            table, weight = _with_patterns(table, weight, is_incomplete)
        self._incomplete = np.arange(is_incomplete.sum())

        self._missing = {}
        self._regressions = {}
        for target in design.targets:
            is_missing = np.isnan(table[:, target])
            self._missing[target] = np.flatnonzero(is_missing)
            self._regressions[target] = Regression(design, target, table, np.flatnonzero(~is_missing), weight)
        self._table = ChainTable(design, np.nan_to_num(table), units.key[order], units.variables[order])
        self._is_small = len(table) <= SMALL_TABLE
        self._threads = 1 if self._is_small else min(os.cpu_count() or 1, _MOST_THREADS)
        self._supports: dict[int, Support] = {}
        if model and compatible_targets:
            self._prepare_compatible_draws(replace(model, weight=model.weight[order]), compatible_targets)

    def _prepare_compatible_draws(self, model: SubstantiveModel, targets: Sequence[int]) -> None:
        design = self._design
        table = replace(self._table, values=self._table.values.copy())
        self._start(table, f"{self._name}:terms", pilot=None)
        filled = table.completed(np.arange(len(table.values)))
        names = [design.variables[target].name for target in targets]
        terms = ModelTerms(model.formulas, model.predictors, names, table.variables, filled)
        self._compatible = CompatibleRegressions(terms, model.responses, filled, model.weight)
        self._threads = min(self._threads, max(_DESIGN_CELLS_AT_ONCE // self._compatible.cells, 1))
        for target in targets:
            variable = design.variables[target]
            if variable.is_continuous:
                numbers = np.unique(design.values[target])
                in_table = design.scaled(target, numbers)
            else:
                numbers = np.array(variable.values)
                in_table = np.arange(len(numbers), dtype=np.float64)
            functions = np.ascontiguousarray(terms.functions_of(variable.name, numbers).T)
            self._supports[target] = Support(variable.name, terms, in_table, functions)

    def chains(self, sets: int) -> tuple[list[Chain], Floats]:
        """Return a chain for each set, and the mean imputed value or level as [set, sweep, target].

        A pilot chain gives the solver its starting values, and a compatible draw its first parameters.
        """
        pilot = self._run(_PILOT_CHAIN, None, _COMPATIBLE_PILOT_SWEEPS if self._supports else _PILOT_SWEEPS)
        run = partial(self._run, pilot=pilot, sweeps=self._sweeps)
        with ThreadPoolExecutor(self._threads) as pool:
            runs = list(pool.map(run, range(sets)))
        return [run.chain for run in runs], np.array([run.trace for run in runs])

    def _take(self, table: ChainTable, target: int, theta: Floats | CompatibleDraw, name: str) -> Step:
        # The kernel takes a signed integer, so the stream drops one of its 64 bits.
        step = Step(target, theta, stream(self._seed, f"{name}:{target}") >> 1)
        step.take(table, self._missing[target])
        return step

    def _start(self, table: ChainTable, name: str, pilot: _Run | None) -> list[Step]:
        """Draw each variable from its margin, and then make each compatible draw as the pilot last did."""
        targets = self._design.targets
        steps = [
            self._take(table, target, self._regressions[target].margin(), f"{name}:0") for target in targets
        ]
        for last in pilot.chain[-1] if pilot else ():
            if last.target in self._supports:
                steps.append(self._take(table, last.target, last.theta, f"{name}:as the pilot"))
        return steps

    def _run(self, number: int, pilot: _Run | None, sweeps: int) -> _Run:
        design = self._design
        name = f"{self._name}:{number}"
        random = np.random.default_rng(stream(self._seed, name))
        table = replace(self._table, values=self._table.values.copy())
        estimates = dict(pilot.estimates) if pilot else {}
        states = dict(pilot.states) if pilot else {}
        chain = [self._start(table, name, pilot)]
        trace = np.full((sweeps, len(design.targets)), np.nan)
        for sweep in range(sweeps):
            steps = []
            for turn, target in enumerate(design.targets):
                theta: Floats | CompatibleDraw
                if target in self._supports:
                    theta = self._draw_compatible_parameters(target, table, states, random)
                else:
                    theta = self._draw_parameters(target, table.values, estimates, random)
                steps.append(self._take(table, target, theta, f"{name}:{sweep + 1}"))
                rows = self._missing[target]
                if len(rows):
                    trace[sweep, turn] = design.unscaled(target, table.values[rows, target]).mean()
            chain.append(steps)
        return _Run(chain, trace, estimates, states)

    def _draw_compatible_parameters(
        self, target: int, table: ChainTable, states: dict[int, ChainState], random: np.random.Generator
    ) -> CompatibleDraw:
        """Draw the parameters of one compatible draw from the table as it stands, and update its `states`."""
        state = states.get(target) or self._compatible.start()
        incomplete = table.completed(self._incomplete)
        column = table.values[:, target]
        theta, states[target] = self._compatible.draw(self._supports[target], incomplete, column, state, random)
        return theta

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


def _compatible_targets(design: ImputationDesign, model: SubstantiveModel, sample: Variables) -> list[int]:
    residuals = [response.martingale_residuals(sample) for response in model.responses if response.is_hazard]
    return [
        target
        for target in design.targets
        if needs_compatible_draws(design.variables[target], model.formulas, sample, residuals)
    ]


def _with_patterns(table: Floats, weight: Floats, is_incomplete: Mask) -> tuple[Floats, Floats]:
    """Return the incomplete rows and then each pattern among the complete ones, with their weights."""
    complete_patterns, pattern = patterns(table[~is_incomplete].T)
    table = np.ascontiguousarray(np.vstack([table[is_incomplete], complete_patterns.T]))
    return table, np.concatenate([weight[is_incomplete], total_by(pattern, weight[~is_incomplete])])


def with_more_sets(chains: Sequence[Chain], sets: int) -> list[Chain]:
    """Return so many chains, which take the parameters of these in turn, with their own random numbers."""

    def restreamed(step: Step, number: int) -> Step:
        return replace(step, stream=stream(step.stream, f"set {number}") >> 1)

    return [
        [[restreamed(step, number) for step in sweep] for sweep in chains[number % len(chains)]]
        for number in range(sets)
    ]
