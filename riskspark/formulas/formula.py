"""A formula's terms, and the design matrix that they make once their levels and knots are fixed."""

import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product
from typing import Any

import numpy as np

from riskspark.core.arrays import Floats
from riskspark.core.errors import JobError
from riskspark.formulas.expressions import Variables
from riskspark.formulas.factors import Factor

MOST_CHARACTERS, MOST_COLUMNS = 20_000, 1_000

Column = tuple[tuple[int, int], ...]
"""A column of the design matrix is a product: which factors, and which column of each."""


def _expanded(text: str) -> Iterator[list[str]]:
    """Each term's factors, by Formulaic's parser alone: its evaluation would run the text as Python."""
    from formulaic import Formula as Parsed
    from formulaic import SimpleFormula

    powers = [int(power) for power in re.findall(r"\)\s*(?:\*\*|\^)\s*(\d+)", text)]
    if (
        len(text) > MOST_CHARACTERS
        or max(powers, default=0) > 4
        or max(t.count("*") for t in text.split("+")) > 10
    ):
        raise JobError(
            f"The formula is too large: at most {MOST_CHARACTERS:,} characters, and low-order terms."
        )
    outside = re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", "x", text)
    while (shorter := re.sub(r"\([^()]*\)", "@", outside)) != outside:
        outside = shorter
    if re.search(r"\w@?\s*(\*\*|\^)|-\s*offset@", outside):
        raise JobError(f"In the formula {text!r:.200}, put arithmetic inside I() or offset(), as in I(age**2).")
    try:
        parsed = Parsed(text)
    except Exception as error:  # the parser raises its own errors and Python's
        raise JobError(f"Cannot read the formula {text!r:.200}: {str(error).splitlines()[0]}") from None
    if not isinstance(parsed, SimpleFormula):
        raise JobError(f"Write the formula as its terms alone, as in a + b, without ~ or |: not {text!r:.200}.")
    terms = [[(each.expr, each.eval_method.value) for each in term.factors] for term in parsed]
    if terms[:1] != [[("1", "literal")]] or any(how == "literal" for term in terms[1:] for _, how in term):
        raise JobError(f"In the formula {text!r:.200}, put arithmetic inside I(), as in I(age - 50).")
    return ([f"`{part}`" if how == "lookup" else part for part, how in term] for term in terms[1:])


@dataclass(frozen=True)
class Formula:
    """It has no intercept: a baseline hazard, or the fit, supplies that."""

    text: str
    factors: tuple[Factor, ...]
    terms: tuple[tuple[int, ...], ...]
    columns: tuple[Column, ...] = ()
    """Set by `fixed`."""

    @classmethod
    def parse(cls, text: str, categories: Collection[str] = ()) -> "Formula":
        """A column among `categories` is one even without C()."""
        named = [
            [f"C({part})" if part[0] == "`" and part[1:-1] in categories else part for part in term]
            for term in _expanded(text)
        ]
        texts = list(dict.fromkeys(part for term in named for part in term))
        try:
            factors = tuple(map(Factor, texts))
        except RecursionError:
            raise JobError("The formula is nested too deeply.") from None
        terms = tuple(tuple(map(texts.index, term)) for term in named)
        if any(len(term) > 1 and factors[k].kind == "offset" for term in terms for k in term):
            raise JobError(f"In the formula {text!r:.200}, offset() must be a term of its own.")
        return cls(text, factors, tuple(term for term in terms if factors[term[0]].kind != "offset"))

    @property
    def numbers(self) -> list[str]:
        return list(dict.fromkeys(name for factor in self.factors for name in factor.numbers))

    @property
    def labels(self) -> list[str]:
        return list(dict.fromkeys(name for factor in self.factors for name in factor.labels))

    def only_of(self, term: Sequence[int], columns: Collection[str]) -> bool:
        return all(name in columns for k in term for name in self.factors[k].reads)

    def term_name(self, term: Sequence[int]) -> str:
        return ":".join(self.factors[k].name for k in term)

    def fixed(self, factors: Sequence[Factor], absorbed: Collection[str] = ()) -> "Formula":
        """With these factors, and without the terms that are functions of the `absorbed` columns alone.

        As in R, a category loses its reference level where the rest of its term is in the model too.
        """
        terms = [term for term in self.terms if not self.only_of(term, absorbed)]
        columns: list[Column] = []
        for term in terms:
            ranges = []
            for k in term:
                rest = set(term) - {k}
                covered = rest in map(set, terms) or self.only_of(list(rest), absorbed)
                ranges.append(range(factors[k].has_reference and covered, len(factors[k].names)))
            if len(columns) + math.prod(map(len, ranges)) > MOST_COLUMNS:
                raise JobError(
                    f"With {self.term_name(term)} the formula has more than {MOST_COLUMNS:,} coefficients: "
                    "merge some levels."
                )
            exhaustive = all(
                factors[k].has_reference and not r.start for k, r in zip(term, ranges, strict=True)
            )
            columns += [tuple(zip(term, at[::-1], strict=True)) for at in product(*ranges[::-1])][exhaustive:]
        found = replace(self, factors=tuple(factors), terms=tuple(terms), columns=tuple(columns))
        if twice := [name for name in found.names if found.names.count(name) > 1][:1]:
            raise JobError(f"The formula has the term {twice[0]} twice: write each factor in one way.")
        return found

    @property
    def names(self) -> list[str]:
        names = [factor.names for factor in self.factors]
        return [":".join(names[k][level] for k, level in column) for column in self.columns]

    def groups(self) -> dict[str, list[int]]:
        """The columns of each term."""
        found: dict[str, list[int]] = {}
        for index, column in enumerate(self.columns):
            found.setdefault(self.term_name([k for k, _ in column]), []).append(index)
        return found

    def values(self, variables: Variables) -> Iterator[Floats]:
        """Each column, for these people."""
        parts = {k: self.factors[k].columns(variables) for k in {k for it in self.columns for k, _ in it}}
        return (reduce(np.multiply, (parts[k][level] for k, level in column)) for column in self.columns)

    def matrix(self, variables: Variables) -> Floats:
        """[person, column]"""
        found = np.empty((len(self.columns), variables.rows))
        for index, column in enumerate(self.values(variables)):
            found[index] = column
        return np.ascontiguousarray(found.T)

    def offset(self, variables: Variables) -> Floats:
        offsets = (factor.expression(variables) for factor in self.factors if factor.kind == "offset")
        return sum(offsets, np.zeros(variables.rows))

    def steps(self, column: str) -> list[float] | None:
        """Where the design jumps as `column` grows; None if it changes smoothly."""
        each = [factor.steps(column) for factor in self.factors]
        return None if None in each else sorted({float(cut) for cuts in each for cut in cuts or ()})

    def document(self) -> dict[str, Any]:
        """The columns are spelled out, so that a saved model does not depend on the rules that chose them."""
        factors = [{"text": it.text, "levels": it.levels, "knots": it.knots} for it in self.factors]
        return {
            "text": self.text,
            "factors": [{key: value for key, value in each.items() if value} for each in factors],
            "columns": [[list(part) for part in column] for column in self.columns],
        }

    @classmethod
    def from_document(cls, given: Mapping[str, Any]) -> "Formula":
        factors = tuple(Factor(it["text"]).fixed(it.get("levels"), it.get("knots")) for it in given["factors"])
        columns = tuple(tuple((int(k), int(level)) for k, level in column) for column in given["columns"])
        terms = tuple(dict.fromkeys(tuple(k for k, _ in column) for column in columns))
        return cls(given["text"], factors, terms, columns)


@dataclass(frozen=True)
class Predictor:
    """A formula with its coefficients."""

    formula: Formula
    beta: Floats
    centre: Floats
    """The columns' values at which the predictor is zero."""

    def __call__(self, variables: Variables) -> Floats:
        # Term by term: a matrix product may round a person differently according to their place in a batch.
        linear = self.formula.offset(variables)
        for column, beta, centre in zip(self.formula.values(variables), self.beta, self.centre, strict=True):
            linear += beta * (column - centre)
        return linear

    def document(self) -> dict[str, Any]:
        return {
            "coefficients": dict(zip(self.formula.names, self.beta.tolist(), strict=True)),
            "centre": self.centre.tolist(),
            "formula": self.formula.document(),
        }

    @classmethod
    def from_document(cls, given: Mapping[str, Any]) -> "Predictor":
        formula = Formula.from_document(given["formula"])
        if set(given["coefficients"]) != set(formula.names):
            raise ValueError("its coefficients are not those of its formula")
        beta = np.array([given["coefficients"][name] for name in formula.names], dtype=np.float64)
        return cls(formula, beta, np.array(given["centre"], dtype=np.float64).reshape(beta.shape))
