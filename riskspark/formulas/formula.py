"""A formula's terms, and the design matrix that they make once their levels and knots are fixed."""

import math
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import product
from typing import Any

import numpy as np

from riskspark.core.arrays import Floats
from riskspark.core.errors import JobError
from riskspark.core.limits import Limits, default_limits
from riskspark.formulas.expansion import expand, too_many_terms
from riskspark.formulas.factors import Factor
from riskspark.formulas.variables import Variables

ATTAINED_AGE = "attained_age"
TIME_SINCE_ENTRY = "time_since_entry"
TIME_VARIABLES = (ATTAINED_AGE, TIME_SINCE_ENTRY)
"""The names of time in a formula. A baseline hazard may absorb a term that depends on time alone."""

Term = tuple[int, ...]
"""A product of factors, by their positions in `Formula.factors`."""
Column = tuple[tuple[int, int], ...]
"""A column of the design matrix is a product. Each pair gives a factor, and one of that factor's columns."""


@dataclass(frozen=True)
class Formula:
    """The right-hand side of a model. It has no intercept: a baseline hazard, or the fit, supplies that.

    `parse` gives a formula whose levels and knots may still be unknown. `fixed` gives one that has `columns`,
    and so can make a design matrix.
    """

    text: str
    factors: tuple[Factor, ...]
    """Each factor once, the offsets among them."""
    terms: tuple[Term, ...]
    """The terms that have coefficients, which an offset has not."""
    columns: tuple[Column, ...] = ()
    limits: Limits = field(default_factory=default_limits, compare=False, repr=False)
    """The limits on its levels and columns, which travel with it to the executors."""

    @classmethod
    def parse(
        cls,
        text: str,
        categories: Collection[str] = (),
        limits: Limits | None = None,
        *,
        strata: Collection[str] = (),
        makes_design: bool = True,
    ) -> "Formula":
        """Read a formula, and refuse one whose terms alone outnumber `limits.formula_columns`.

        A column among `categories` is a category even without C(). Terms of time and of the `strata` columns
        alone are not counted, since a baseline hazard may absorb them. With `makes_design` false the formula
        only names variables, and no term is counted.
        """
        limits = limits or default_limits()
        written_terms = expand(text, limits.formula_columns)
        as_category = {f"`{name}`": f"C(`{name}`)" for name in categories}
        positions: dict[str, int] = {}
        terms = []
        for written in written_terms:
            texts = [as_category.get(factor, factor) for factor in written]
            terms.append(tuple(positions.setdefault(factor, len(positions)) for factor in texts))
        try:
            factors = tuple(map(Factor, positions))
        except RecursionError:
            raise JobError("The formula is nested too deeply.") from None

        offsets = {position for position, factor in enumerate(factors) if factor.kind == "offset"}
        if any(len(term) > 1 and offsets.intersection(term) for term in terms):
            raise JobError(f"In the formula {text!r:.200}, offset() must be a term of its own.")
        formula = cls(text, factors, tuple(term for term in terms if term[0] not in offsets), limits=limits)

        # Each term that is not absorbed has at least one column, whatever its levels turn out to be.
        count = len(formula.terms_beyond([*TIME_VARIABLES, *strata]))
        if makes_design and count > limits.formula_columns:
            raise too_many_terms(text, f"{count:,}", limits.formula_columns)
        return formula

    @property
    def numbers(self) -> list[str]:
        """The variables that it reads as numbers."""
        return list(dict.fromkeys(name for factor in self.factors for name in factor.numbers))

    @property
    def labels(self) -> list[str]:
        """The variables that it reads as categories."""
        return list(dict.fromkeys(name for factor in self.factors for name in factor.labels))

    def only_of(self, term: Collection[int], columns: Collection[str]) -> bool:
        """Return whether a term is a function of these variables alone."""
        return all(name in columns for position in term for name in self.factors[position].reads)

    def terms_beyond(self, columns: Collection[str]) -> list[Term]:
        """Return the terms that are not functions of these variables alone."""
        within = {position for position in range(len(self.factors)) if self.only_of([position], columns)}
        return [term for term in self.terms if not within.issuperset(term)]

    def term_name(self, term: Sequence[int]) -> str:
        """Return a term's name, such as "sex:bmi"."""
        return ":".join(self.factors[position].name for position in term)

    def fixed(self, factors: Sequence[Factor], absorbed: Collection[str] = ()) -> "Formula":
        """Return the formula with these factors, whose levels and knots are known, and with its columns.

        Terms that are functions of the `absorbed` variables alone are left out. As in R, a category loses its
        reference level in a term where the rest of that term, its margin, is in the model too.
        """
        terms = self.terms_beyond(absorbed)
        in_model = set(map(frozenset, terms))
        most_columns = self.limits.formula_columns
        columns: list[Column] = []
        for term in terms:
            kept_levels = []
            for position in term:
                margin = frozenset(term) - {position}
                has_margin = margin in in_model or self.only_of(margin, absorbed)
                first_level = 1 if factors[position].has_reference and has_margin else 0
                kept_levels.append(range(first_level, len(factors[position].names)))
            if len(columns) + math.prod(map(len, kept_levels)) > most_columns:
                raise JobError(
                    f"With {self.term_name(term)} the formula has more than {most_columns:,} coefficients: "
                    "merge some levels."
                )
            columns += _columns_of_term(term, kept_levels, factors)

        formula = replace(self, factors=tuple(factors), terms=tuple(terms), columns=tuple(columns))
        repeated = [name for name, times in Counter(formula.names).items() if times > 1]
        if repeated:
            raise JobError(f"The formula has the term {repeated[0]} twice: write each factor in one way.")
        return formula

    @property
    def names(self) -> list[str]:
        """The name of each column, such as "sex[f]:bmi"."""
        names = [factor.names for factor in self.factors]
        return [":".join(names[position][level] for position, level in column) for column in self.columns]

    def groups(self) -> dict[str, list[int]]:
        """Return the positions of each term's columns, by the term's name."""
        groups: dict[str, list[int]] = {}
        for index, column in enumerate(self.columns):
            groups.setdefault(self.term_name(_term_of(column)), []).append(index)
        return groups

    def values(self, variables: Variables) -> Iterator[Floats]:
        """Return the columns of the design matrix for these people, one at a time."""
        used = {position for column in self.columns for position in _term_of(column)}
        factor_columns = {position: self.factors[position].columns(variables) for position in used}

        def multiplied(column: Column) -> Floats:
            return reduce(np.multiply, (factor_columns[position][level] for position, level in column))

        return map(multiplied, self.columns)

    def matrix(self, variables: Variables) -> Floats:
        """Return the design matrix, as [person, column]."""
        by_column = np.empty((len(self.columns), variables.rows))
        for index, column in enumerate(self.values(variables)):
            by_column[index] = column
        return np.ascontiguousarray(by_column.T)

    def offset(self, variables: Variables) -> Floats:
        """Return the sum of each person's offsets, which is 0 if the formula has none."""
        offsets = (factor.expression(variables) for factor in self.factors if factor.kind == "offset")
        return sum(offsets, np.zeros(variables.rows))

    def steps(self, column: str) -> list[float] | None:
        """Return the values of a variable at which the design jumps, or None if it changes smoothly."""
        cuts: set[float] = set()
        for factor in self.factors:
            steps = factor.steps(column)
            if steps is None:
                return None
            cuts.update(map(float, steps))
        return sorted(cuts)

    def document(self) -> dict[str, Any]:
        """Return the formula as JSON data.

        The columns are spelled out, so that a saved model does not depend on the rules that chose them.
        """
        return {
            "text": self.text,
            "factors": [factor.document() for factor in self.factors],
            "columns": [list(map(list, column)) for column in self.columns],
        }

    @classmethod
    def from_document(cls, document: Mapping[str, Any]) -> "Formula":
        """Return the formula that `document` wrote."""
        factors = tuple(map(Factor.from_document, document["factors"]))
        columns = []
        for column in document["columns"]:
            columns.append(tuple((int(position), int(level)) for position, level in column))
        terms = tuple(dict.fromkeys(map(_term_of, columns)))
        return cls(document["text"], factors, terms, tuple(columns))


def factors_of(formulas: Sequence[Formula]) -> list[Factor]:
    """Return the factors of several formulas, one formula after another."""
    return [factor for formula in formulas for factor in formula.factors]


def _term_of(column: Column) -> Term:
    return tuple(position for position, _ in column)


def _columns_of_term(term: Term, kept_levels: Sequence[range], factors: Sequence[Factor]) -> list[Column]:
    """Return a column for each combination of levels, with the first factor's changing fastest, as in R."""
    combinations = (backwards[::-1] for backwards in product(*kept_levels[::-1]))
    columns = [tuple(zip(term, levels, strict=True)) for levels in combinations]
    all_are_categories = all(factors[position].has_reference for position in term)
    if all_are_categories and all(levels.start == 0 for levels in kept_levels):
        return columns[1:]  # the columns sum to 1, which is the intercept, so the first is the reference
    return columns


@dataclass(frozen=True)
class Predictor:
    """A linear predictor: offset + sum over the formula's columns j of beta_j * (x_j - centre_j)."""

    formula: Formula
    beta: Floats
    centre: Floats
    """The columns' values at which the predictor is zero."""

    def __call__(self, variables: Variables) -> Floats:
        """Return each person's linear predictor."""
        # Term by term: a matrix product may round a person differently according to their place in a batch.
        linear = self.formula.offset(variables)
        for column, beta, centre in zip(self.formula.values(variables), self.beta, self.centre, strict=True):
            linear += beta * (column - centre)
        return linear

    def document(self) -> dict[str, Any]:
        """Return the predictor as JSON data."""
        return {
            "coefficients": dict(zip(self.formula.names, self.beta.tolist(), strict=True)),
            "centre": self.centre.tolist(),
            "formula": self.formula.document(),
        }

    @classmethod
    def from_document(cls, document: Mapping[str, Any]) -> "Predictor":
        """Return the predictor that `document` wrote."""
        formula = Formula.from_document(document["formula"])
        coefficients = document["coefficients"]
        if set(coefficients) != set(formula.names):
            raise ValueError("its coefficients are not those of its formula")
        beta = np.array([coefficients[name] for name in formula.names], dtype=np.float64)
        centre = np.array(document["centre"], dtype=np.float64).reshape(beta.shape)
        return cls(formula, beta, centre)
