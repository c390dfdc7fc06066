"""Chained equations: the regressions of each incomplete variable on all the others, and their replay."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import logit, ndtr, ndtri

from riskspark.core.arrays import Floats, Ints
from riskspark.core.errors import InputError
from riskspark.formulas.expressions import Variables
from riskspark.formulas.formula import Formula
from riskspark.imputation.sample import Units
from riskspark.imputation.variables import Variable
from riskspark.kernels import chained as kernel
from riskspark.kernels.chained import CONTINUOUS, NOMINAL, ORDINAL, SCORE_LIMIT, Coding
from riskspark.kernels.random import stream
from riskspark.kernels.sums import patterns, total_by
from riskspark.statistics.regression.newton import Likelihood, maximise_at_hand

PRIOR = 0.1
"""The precision of a weak normal prior on every coefficient, which makes perfect prediction harmless."""
MOST_COEFFICIENTS, TABULATED, SMALL = 3_000, 801, 3_000
_KINDS = {"binary": NOMINAL, "nominal": NOMINAL, "ordinal": ORDINAL, "continuous": CONTINUOUS}


def partners_of(variables: Sequence[Variable], formulas: Sequence[Formula]) -> set[str]:
    """The columns that share a term with an incomplete one."""
    terms = [{n for k in term for n in it.factors[k].reads} for it in formulas for term in it.terms]
    return {name for term in terms if term & {it.name for it in variables if it.missing} for name in term}


class ImputationDesign:
    """The columns of the chains' table: each variable, then what is derived from the complete ones, then ones.

    A complete continuous variable enters with its square. One that shares a term with an incomplete variable
    also enters times the outcome, which is what that product implies.
    """

    def __init__(
        self, variables: Sequence[Variable], formulas: Sequence[Formula], outcome: str, sample: Variables
    ) -> None:
        self.variables, names = variables, [it.name for it in variables]
        self.targets = sorted(
            (v for v, it in enumerate(variables) if it.missing), key=lambda v: variables[v].missing
        )
        self._outcome = names.index(outcome) if outcome in names else None
        self._squared = [v for v, it in enumerate(variables) if it.kind == "continuous" and not it.missing]
        partners = partners_of(variables, formulas)
        self._crossed = [
            v for v, it in enumerate(variables) if it.name in partners and not it.missing and outcome in names
        ]
        self._centre, self._scale = np.zeros(len(names)), np.ones(len(names))
        self.observed: dict[int, Floats] = {}
        for v, it in enumerate(variables):
            x = it.encoded(sample)
            if not len(x := np.sort(x[~np.isnan(x)])):
                raise InputError(
                    f"The column {it.name} has too few values to impute from: take it out of the job."
                )
            if it.kind == "continuous":
                self._centre[v], self._scale[v] = x.mean(), x.std() or 1.0
            if it.missing:
                self.observed[v] = x
        levels = [len(it.labels) for it in variables]
        levels += [0] * len(self._squared) + [levels[v] and levels[v] + 1 for v in self._crossed] + [0]
        sizes = np.maximum(levels, 1)
        self.coding = Coding(np.cumsum(sizes) - sizes, np.array(levels) > 0, int(sizes.sum()))
        self.values = {v: self._tabulated(v) for v in self.targets}
        for it in (variables[v] for v in self.targets if variables[v].kind == "nominal"):
            if (len(it.labels) - 1) * self.coding.size > MOST_COEFFICIENTS:
                raise InputError(
                    f"To impute {it.name} takes over {MOST_COEFFICIENTS:,} coefficients: merge some levels."
                )

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"observed": {}}  # only the driver needs these

    def _tabulated(self, v: int) -> Floats:
        """A continuous variable's observed values at evenly spaced normal scores."""
        x = self.observed[v]
        return x[(ndtr(np.linspace(-SCORE_LIMIT, SCORE_LIMIT, TABULATED)) * len(x)).astype(np.int64)]

    def scaled(self, v: int, x: Floats) -> Floats:
        return (x - self._centre[v]) / self._scale[v]

    def unscaled(self, v: int, column: Floats) -> Floats:
        """Of imputed values, which are then exactly among the observed."""
        if self.variables[v].kind != "continuous":
            return column
        return self.values[v][np.searchsorted(self.scaled(v, self.values[v]), column)]

    def table(self, variables: Variables) -> Floats:
        columns = [self.scaled(v, it.encoded(variables)) for v, it in enumerate(self.variables)]
        case = columns[self._outcome or 0] == 1
        crossed = [case * (columns[v] + self.coding.categorical[v]) for v in self._crossed]
        return np.column_stack(
            [*columns, *(columns[v] ** 2 for v in self._squared), *crossed, np.ones(variables.rows)]
        )


@dataclass(frozen=True)
class Step:
    target: int
    theta: Floats
    stream: int

    def take(self, design: ImputationDesign, table: Floats, rows: Ints, keys: Ints) -> None:
        kind, values = (
            _KINDS[design.variables[self.target].kind],
            design.scaled(self.target, design.values[self.target]),
        )
        kernel.draw(table, rows, keys, self.stream, self.target, design.coding, kind, self.theta, values)


Chain = Sequence[Sequence[Step]]
"""By sweep. The first draws each variable from its own margin."""


class Incomplete:
    """A batch, ready to be completed by any chain."""

    def __init__(self, design: ImputationDesign, units: Units) -> None:
        self._design, self._units = design, units
        self._columns = {v: design.variables[v].encoded(units.variables) for v in design.targets}
        missing = np.isnan(list(self._columns.values())).reshape(len(self._columns), len(units))
        self.rows = np.flatnonzero(missing.any(axis=0))
        missing, self._keys = missing[:, self.rows], units.key[self.rows]
        self._table = np.nan_to_num(design.table(units.variables[self.rows]))
        self._missing = dict(zip(design.targets, map(np.flatnonzero, missing), strict=True))
        self._several = dict(
            zip(design.targets, map(np.flatnonzero, missing & (missing.sum(axis=0) > 1)), strict=True)
        )

    def completed(self, chain: Chain) -> Units:
        """A row that lacks only one value needs only the last sweep."""
        design, variables = self._design, self._units.variables
        for sweep in chain:
            for step in sweep:
                step.take(
                    design,
                    self._table,
                    (self._missing if sweep is chain[-1] else self._several)[step.target],
                    self._keys,
                )
        for v, rows in self._missing.items():
            column = self._columns[v].copy()
            column[self.rows[rows]] = design.unscaled(v, self._table[rows, v])
            variables = design.variables[v].decoded(variables, column)
        return replace(self._units, variables=variables)


_Start = tuple[Floats, Floats | None]
"""A regression's last estimate, and its information."""


class Trainer:
    """Runs chains on the rows of one training set."""

    def __init__(self, design: ImputationDesign, units: Units, sweeps: int, seed: int, name: str) -> None:
        self._design, self._sweeps, self._seed, self._name = design, sweeps, seed, name
        table = design.table(units.variables)
        lacking = np.isnan(table).any(axis=1)
        complete, pattern = patterns(table[~lacking].T)
        self._table = np.ascontiguousarray(np.vstack([table[lacking], complete.T]))
        self._weight, self._keys = (
            np.concatenate([np.ones(lacking.sum()), total_by(pattern, None)]),
            units.key[lacking],
        )
        self._missing = {v: np.flatnonzero(np.isnan(self._table[:, v])) for v in design.targets}
        self._known = {v: np.flatnonzero(~np.isnan(self._table[:, v])) for v in design.targets}
        self._table = np.nan_to_num(self._table)
        self._scores = {
            v: self._normal_scores(v) for v in design.targets if design.variables[v].kind == "continuous"
        }

    def _normal_scores(self, v: int) -> Floats:
        observed, own = self._design.scaled(v, self._design.observed[v]), self._table[self._known[v], v]
        return ndtri(
            (np.searchsorted(observed, own) + np.searchsorted(observed, own, "right")) / (2 * len(observed))
        )

    def _margin(self, v: int) -> Floats:
        """The parameters by which a variable depends on nothing."""
        it, size = self._design.variables[v], self._design.coding.size
        if it.kind == "continuous":
            return np.append(np.zeros(size), 1.0)[:, None]
        counts = (
            np.bincount(
                self._table[self._known[v], v].astype(np.int64), self._weight[self._known[v]], len(it.labels)
            )
            + 0.5
        )
        if it.kind == "ordinal":
            return np.append(np.zeros(size), logit(np.cumsum(counts)[:-1] / counts.sum()))[:, None]
        return np.vstack([np.zeros((size - 1, len(counts) - 1)), np.log(counts[1:] / counts[0])])

    def _linear(self, v: int, table: Floats, random: np.random.Generator) -> Floats:
        """Bayesian linear regression of the normal score (Rubin 1987, section 5.3)."""
        rows, y, coding = self._known[v], self._scores[v], self._design.coding
        squares, products = kernel.linear_sums(table, rows, self._weight, v, coding, y)
        inverse = np.linalg.inv(squares + PRIOR * np.eye(coding.size))
        beta, free = inverse @ products, self._weight[rows].sum() - np.trace(inverse @ squares)
        sd = np.sqrt(
            max(float(self._weight[rows] @ y**2 - beta @ products), 0) / random.chisquare(max(free, 1))
        )
        return np.append(beta + sd * np.linalg.cholesky(inverse) @ random.normal(size=len(beta)), sd)[:, None]

    def _categorical(
        self, v: int, table: Floats, start: _Start, random: np.random.Generator
    ) -> tuple[Floats, _Start]:
        """A draw from the normal approximation to the posterior. A known information serves the first steps."""
        (theta, known), design, evaluations = start, self._design, 0
        sums = kernel.ordinal_sums if design.variables[v].kind == "ordinal" else kernel.nominal_sums
        prior = np.where(np.arange(theta.size) < design.coding.size * theta.shape[1], PRIOR, PRIOR / 10)

        def evaluate(flat: Floats) -> Likelihood:
            nonlocal known, evaluations
            informed, evaluations = known is None or evaluations >= 3, evaluations + 1
            value, score, information = sums(
                table, self._known[v], self._weight, v, design.coding, flat.reshape(theta.shape), informed
            )
            if informed or known is None:
                known = information + np.diag(prior)
            return Likelihood(value - float(prior @ flat**2) / 2, score.ravel() - prior * flat, known)

        if not theta.size:
            return theta, start
        fit = maximise_at_hand(evaluate, theta.ravel(), tolerance=1.0)
        if fit.diverging.any() or known is None:
            raise InputError(
                f"The regression that imputes {design.variables[v].name} does not converge: merge its rare "
                "levels."
            )
        noise = np.linalg.solve(np.linalg.cholesky(known).T, random.normal(size=theta.size))
        estimate, drawn = fit.estimate.reshape(theta.shape), (fit.estimate + noise).reshape(theta.shape)
        estimate[design.coding.size :].sort(axis=0)
        return drawn, (estimate, known)

    def _run(
        self, number: int, starts: dict[int, _Start], sweeps: int
    ) -> tuple[Chain, Floats, dict[int, _Start]]:
        design, table, starts, name = self._design, self._table.copy(), dict(starts), f"{self._name}:{number}"
        random = np.random.default_rng(stream(self._seed, name))
        chain, trace = [], np.full((sweeps + 1, len(design.targets)), np.nan)
        for sweep in range(sweeps + 1):
            chain.append(list[Step]())
            for k, v in enumerate(design.targets):
                theta, known = starts.get(v) or (self._margin(v), None)
                if sweep == 0:
                    theta = self._margin(v)
                elif v in self._scores:
                    theta = self._linear(v, table, random)
                else:  # in a small table the information moves with the imputed values
                    known = known if len(table) > SMALL else None
                    theta, starts[v] = self._categorical(v, table, (theta, known), random)
                chain[-1].append(Step(v, theta, stream(self._seed, f"{name}:{sweep}:{v}") >> 1))
                chain[-1][-1].take(design, table, rows := self._missing[v], self._keys)
                trace[sweep, k] = design.unscaled(v, table[rows, v]).mean() if len(rows) else np.nan
        return chain, trace[1:], starts

    def chains(self, sets: int) -> tuple[list[Chain], Floats]:
        """With the mean imputed value or level, as [set, sweep, variable].

        A pilot gives the solver its starts.
        """
        run = partial(self._run, starts=self._run(-1, {}, 2)[2], sweeps=self._sweeps)
        with ThreadPoolExecutor(min(os.cpu_count() or 1, 8) if len(self._table) > SMALL else 1) as pool:
            chains, traces, _ = zip(*pool.map(run, range(sets)), strict=True)
        return list(chains), np.array(traces)
