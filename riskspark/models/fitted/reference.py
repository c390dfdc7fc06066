"""A sample of the population's risk factors. It sets the baseline, and stands in for a missing answer."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from riskspark.core.arrays import Floats, Ints, Mask
from riskspark.core.errors import InputError, listing, suggest
from riskspark.formulas.expressions import Variables
from riskspark.formulas.formula import Formula, Predictor
from riskspark.formulas.reading import columns_of, read_variables
from riskspark.formulas.time_scale import VARIABLES, TimeScale
from riskspark.inputs.people import People, Rejections
from riskspark.inputs.small_tables import load_columns
from riskspark.inputs.strata import Strata
from riskspark.inputs.values import Labels
from riskspark.kernels.projection import mixed_relatives
from riskspark.kernels.sums import patterns, total_by
from riskspark.models.fitted.saved import array

MOST_ROWS = 200_000
MOST_BINS, LEAST_DONORS, LEAST_ALIKE = 100, 50, 10


@dataclass(frozen=True)
class Reference:
    variables: Variables
    stratum: Ints
    weight: Floats

    @staticmethod
    def load(
        given: Any, folder: Path, formula: Formula, strata: Strata
    ) -> tuple[str, dict[str, Any], list[str]]:
        """What to call the table, its columns, and the names of those that the model reads."""
        needed = [*columns_of([formula], VARIABLES.values()), *strata.columns]
        source, columns = load_columns(given, folder, "reference", [*needed, "weight"])
        for name in (name for name in needed if name not in columns):
            raise InputError(
                f"{source} has no column {name!r}.{suggest(name, columns)} It has {listing(columns)}."
            )
        return source, columns, needed

    @classmethod
    def read(cls, given: Any, folder: Path, formula: Formula, strata: Strata) -> "Reference":
        source, columns, needed = cls.load(given, folder, formula, strata)
        rejections = Rejections(rows := len(next(iter(columns.values()))))
        if rows > MOST_ROWS:
            raise InputError(f"{source} has {rows:,} rows: give a random sample of at most {MOST_ROWS:,}.")
        people = People(columns, rejections, np.zeros(rows))
        variables = read_variables([formula], people, {VARIABLES["age"]: np.full(rows, 50.0)})
        stratum = strata.read(people, "the rates have no rows for this person: add them")
        weighted = "weight" in columns and "weight" not in needed
        weight = people.number("weight", low=1e-15, high=1e15) if weighted else np.ones(rows)
        rejections.refuse(source, columns)
        for empty in np.setdiff1d(np.arange(len(strata)), stratum):
            raise InputError(
                f"{source} has nobody in the stratum {strata.label(empty)} of the rates: add some."
            )
        numbers = {name: each for name, each in variables.numbers.items() if name in needed}
        return cls(Variables(rows, numbers, variables.labels), stratum, weight)

    def document(self) -> dict[str, Any]:
        labels = {name: {"levels": it.levels, "codes": it.codes} for name, it in self.variables.labels.items()}
        return {
            "numbers": self.variables.numbers,
            "labels": labels,
            "stratum": self.stratum,
            "weight": self.weight,
        }

    @classmethod
    def from_document(cls, given: Mapping[str, Any]) -> "Reference":
        rows = len(weight := array(given["weight"], -1))
        numbers = {name: array(each, rows) for name, each in given["numbers"].items()}
        labels = {
            k: Labels(array(it["codes"], rows).astype(int), it["levels"]) for k, it in given["labels"].items()
        }
        return cls(Variables(rows, numbers, labels), array(given["stratum"], rows).astype(np.int64), weight)

    def unattributed(
        self,
        predictor: Predictor,
        clock: TimeScale,
        stratum: int,
        edges: Floats,
        incidence: Floats,
        errors: bool,
    ) -> tuple[Floats, Floats, Floats]:
        """1 - AR in each band, among those still free of the disease at its start. Pfeiffer & Gail 5.7.

        With `errors`, also its log's derivative as [band, term], and its log's covariance from this sample
        (5.8.3).
        """
        inside = self.stratum == stratum
        variables, left = self.variables[inside], self.weight[inside]
        bands, terms, period = len(incidence), len(predictor.beta), clock.period(edges[1:])
        share, by_term, by_person = (
            np.ones(bands),
            np.zeros((bands, terms)),
            np.zeros((bands * errors, len(left))),
        )
        hazards, earlier = np.zeros_like(by_person), np.zeros((bands, bands))
        x = gathered = np.zeros((len(left), terms * errors))
        for k, width in enumerate(np.diff(edges)):
            if k == 0 or period[k] != period[k - 1]:
                now = clock.during(variables, int(period[k]))
                relative = np.exp(predictor(now))
                x = predictor.formula.matrix(now) - predictor.centre if errors else x
            share[k] = left.sum() / (left @ relative)
            hazard = relative * share[k] * np.nan_to_num(incidence[k]) * width
            if errors:
                everyone, cases = left / left.sum(), left * relative / (left @ relative)
                by_person[k], hazards[k] = everyone - cases, hazard
                by_term[k] = -cases @ x - by_person[k] @ gathered
                earlier[k, :k], gathered = hazards[:k] @ by_person[k], gathered + hazard[:, None] * x
            left = left * np.exp(-hazard)
        if not errors:
            return share, by_term, earlier
        by_term, by_person = (
            solve_triangular(earlier, it, lower=True, unit_diagonal=True) for it in (by_term, by_person)
        )
        return share, by_term, by_person @ by_person.T

    def averaged(
        self,
        predictor: Predictor,
        clock: TimeScale,
        people: Variables,
        stratum: Ints,
        start: Floats,
        edges: Floats,
        rates: Floats,
    ) -> Floats:
        """Relative hazards [person, band] that give each person the mean risk over her donors' answers.

        Her donors are those in her percentile of the part of the predictor that she has, as in iCARE.
        """
        first = clock.during(people, 0)
        lacks = np.array([np.isnan(factor.columns(first)[0]) for factor in predictor.formula.factors])
        kinds, kind = patterns(np.vstack([stratum, lacks]).astype(np.float64))
        found, period = np.empty((people.rows, len(edges) - 1)), clock.period(edges[1:])
        for k, (own_stratum, *lacking) in enumerate(kinds.T):
            rows, inside = np.flatnonzero(kind == k), self.stratum == own_stratum
            split = _Split(predictor, clock, np.array(lacking, dtype=bool))
            (known, loadings, _), (theirs, _, answers) = split(people[rows]), split(self.variables[inside])
            weight, rate = self.weight[inside], np.nan_to_num(rates[int(own_stratum)])
            for these, donors in _percentiles(known.mean(axis=1), theirs.mean(axis=1), weight):
                distinct, which = np.unique(answers[donors], axis=0, return_inverse=True)
                shared = (
                    np.ascontiguousarray(distinct.transpose(1, 0, 2)),
                    total_by(which.ravel(), weight[donors]),
                )
                for i in np.flatnonzero(these):
                    exposure = rate * np.diff(np.maximum(edges, start[rows[i]]))
                    found[rows[i]] = mixed_relatives(known[i], loadings[i], *shared, exposure, period)
        return found


def _percentiles(own: Floats, theirs: Floats, weight: Floats) -> Iterator[tuple[Mask, Mask]]:
    """The people and the donors of each bin that has people.

    Ties stay together, and a common value has its own bin.
    """
    bins, order = int(np.clip(len(theirs) // LEAST_DONORS, 1, MOST_BINS)), np.argsort(theirs, kind="stable")
    running = np.cumsum(weight[order])
    cuts = np.unique(
        theirs[order][np.searchsorted(running, running[-1] * (np.arange(1, bins + 1) / bins - 1e-12))]
    )
    values, counts = np.unique(theirs, return_counts=True)
    common = np.flatnonzero(counts >= max(LEAST_ALIKE, len(theirs) / MOST_BINS))
    cuts = np.union1d(cuts, values[np.union1d(common, np.maximum(common - 1, 0))])
    own_bin, their_bin = np.searchsorted(cuts[:-1], own), np.searchsorted(cuts[:-1], theirs)
    return ((own_bin == each, their_bin == each) for each in np.unique(own_bin))


@dataclass(frozen=True)
class _Split:
    """A predictor as `known + loadings @ answers`, where only `answers` involves the factors that are
    lacking."""

    predictor: Predictor
    clock: TimeScale
    lacking: Mask

    def __call__(self, variables: Variables) -> Sequence[Floats]:
        """[person, period], and two of [person, period, column]."""
        each = [self._in(self.clock.during(variables, period)) for period in range(len(self.clock.middles))]
        return [np.ascontiguousarray(np.stack(part, axis=1)) for part in zip(*each, strict=True)]

    def _in(self, variables: Variables) -> tuple[Floats, Floats, Floats]:
        formula, ones = self.predictor.formula, np.ones(variables.rows)
        parts = [factor.columns(variables) for factor in formula.factors]
        offsets = [((k, 0),) for k, factor in enumerate(formula.factors) if factor.kind == "offset"]
        known, loadings, answers = -float(self.predictor.beta @ self.predictor.centre) * ones, [], []
        for column, beta in zip(
            [*formula.columns, *offsets], [*self.predictor.beta, *[1.0] * len(offsets)], strict=True
        ):
            has, lacks = (
                reduce(np.multiply, (parts[k][level] for k, level in column if self.lacking[k] == side), ones)
                for side in (False, True)
            )
            if any(self.lacking[k] for k, _ in column):
                loadings.append(beta * has)
                answers.append(lacks)
            else:
                known += beta * has
        return known, np.column_stack(loadings), np.column_stack(answers)
