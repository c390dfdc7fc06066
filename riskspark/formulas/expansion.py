"""From a formula's text to its terms, by the algebra of Wilkinson's notation, as in R.

A term is a set of factors. With A and B for sets of terms,

    A + B       the terms of either
    A - B       the terms of A that are not in B
    A:B         each term of A joined with each term of B
    A * B       A + B + A:B
    A / B       A, and each term of B joined with all of A's factors; also written B %in% A
    A ** k      A:A: ... :A, with k copies of A; also written A ^ k

Formulaic turns the text into a tree of these operators, and does nothing else. Its evaluation would run the
text as Python, and its expansion of A ** k tries all |A|^k products before it drops the repeats. Here repeats
are dropped at each step, so that the terms of a formula that is far too large are counted in a moment.
"""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from riskspark.core.errors import JobError

MOST_CHARACTERS = 20_000
MOST_TERMS_COUNTED = 200_000
"""Counting stops when a part of a formula has more terms than this."""
MOST_PAIRS_JOINED = 1_000_000
"""It also stops at an A:B with more pairs of terms than this."""


class _Factor(NamedTuple):
    """A factor as it is written."""

    text: str
    kind: str
    """Formulaic's word: "name" for a column, "python" for a call, and "value" for a number or quoted text."""


_Terms = dict[frozenset[str], tuple[_Factor, ...]]
"""Terms in the order of their first appearance. The key makes a:b and b:a one term, spelt as the first was."""

_INTERCEPT = _Factor("1", "value")


def too_many_terms(text: str, count: str, most_columns: int) -> JobError:
    """Return the error for a formula that has more terms than a model may have coefficients."""
    return JobError(
        f"The formula {text!r:.80} is too large: it expands to {count} terms, and a model may have at most "
        f"{most_columns:,} coefficients. Lower the power, or list only the interactions that you need, "
        "as in a + b + c + a:b."
    )


class _CountingStopped(Exception):
    """A part of the formula is too large to count to its end. It has at least `terms` terms."""

    def __init__(self, terms: int) -> None:
        self.terms = terms


def expand(text: str, most_columns: int) -> list[list[str]]:
    """Return the factors of each term but the intercept, with terms of fewer factors first.

    A factor that is a column's name comes back in backticks. `most_columns` is for the error about a formula
    that is too large to count; the caller holds the others to it, since not every term gets a coefficient.
    """
    _check_text(text)
    try:
        terms = _evaluate(_operator_tree(text), text)
    except _CountingStopped as stopped:
        raise too_many_terms(text, f"at least {stopped.terms:,}", most_columns) from None

    has_intercept = terms.pop(frozenset([_INTERCEPT.text]), None) == (_INTERCEPT,)
    factors = {factor for term in terms.values() for factor in term}
    if not has_intercept or any(factor.kind == "value" for factor in factors):
        raise JobError(f"In the formula {text!r:.200}, put arithmetic inside I(), as in I(age - 50).")
    return [list(map(_as_expression, term)) for term in sorted(terms.values(), key=len)]


def _as_expression(factor: _Factor) -> str:
    return f"`{factor.text}`" if factor.kind == "name" else factor.text


def _check_text(text: str) -> None:
    """Refuse what the notation would misread in silence: age**2 is age, and `- offset(x)` is nothing."""
    if len(text) > MOST_CHARACTERS:
        raise JobError(f"The formula is too large: it may have at most {MOST_CHARACTERS:,} characters.")
    outline = re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", "x", text)
    replaced = 1
    while replaced:  # each bracket becomes @, from the inside out
        outline, replaced = re.subn(r"\([^()]*\)", "@", outline)
    if re.search(r"\w@?\s*(\*\*|\^)|-\s*offset@", outline):
        raise JobError(f"In the formula {text!r:.200}, put arithmetic inside I() or offset(), as in I(age**2).")


def _unreadable(text: str, reason: str) -> JobError:
    return JobError(f"Cannot read the formula {text!r:.200}: {reason}")


def _operator_tree(text: str) -> Any:
    """Return Formulaic's tree, whose branches have an `operator` and `args`, and whose leaves are tokens."""
    from formulaic.parser import DefaultFormulaParser

    try:
        return DefaultFormulaParser().get_ast(text)
    except Exception as error:  # the parser raises its own errors and Python's
        raise _unreadable(text, str(error).splitlines()[0]) from None


def _evaluate(tree: Any, text: str) -> _Terms:
    """Return the terms of a tree. A long sum is a very deep tree, so this uses a stack, not recursion."""
    nodes = []
    unvisited = [tree]
    while unvisited:
        nodes.append(unvisited.pop())
        unvisited.extend(getattr(nodes[-1], "args", ()))

    results: list[_Terms] = []
    for node in reversed(nodes):  # operands come before their operator, from left to right
        if hasattr(node, "operator"):
            first_operand = len(results) - len(node.args)
            results[first_operand:] = [_apply(node.operator.symbol, results[first_operand:], text)]
            _check_countable(results[-1])
        else:
            results.append(_one_term([_Factor(node.token, node.kind.value)]))
    return results[0]


def _apply(operator: str, operands: list[_Terms], text: str) -> _Terms:
    """Return the result of one operator. The operands may be changed."""
    match operator, operands:
        case "+" | "~", [terms]:
            return terms
        case "-", [_]:
            return {}
        case "+", [left, right]:
            return _add(left, right)
        case "-", [left, right]:
            for key in right:
                left.pop(key, None)
            return left
        case ":", [left, right]:
            return _interact(left, right)
        case "*", [left, right]:
            interactions = _interact(left, right)
            return _add(_add(left, right), interactions)
        case ("/", [outer, inner]) | ("in", [inner, outer]) if outer:
            all_of_outer = _one_term(factor for term in outer.values() for factor in term)
            return _add(outer, _interact(all_of_outer, inner))
        case "**" | "^", [base, exponent]:
            return _power(base, _whole_number(exponent, text))
        case "~" | "|", _:
            raise JobError(
                f"Write the formula as its terms alone, as in a + b, without ~ or |: not {text!r:.200}."
            )
    raise _unreadable(text, f"`{operator}` has no meaning here. Write out each term, as in a + b.")


def _one_term(factors: Iterable[_Factor]) -> _Terms:
    by_text: dict[str, _Factor] = {}
    for factor in factors:
        by_text.setdefault(factor.text, factor)
    return {frozenset(by_text): tuple(by_text.values())}


def _add(left: _Terms, right: _Terms) -> _Terms:
    for key, term in right.items():
        left.setdefault(key, term)
    return left


def _interact(left: _Terms, right: _Terms) -> _Terms:
    if len(left) * len(right) > MOST_PAIRS_JOINED:
        raise _CountingStopped(max(len(left), len(right)))
    interactions: _Terms = {}
    for left_key, left_term in left.items():
        for right_key, right_term in right.items():
            key = left_key | right_key
            if key not in interactions:
                new_factors = [factor for factor in right_term if factor.text not in left_key]
                interactions[key] = (*left_term, *new_factors)
        _check_countable(interactions)
    return interactions


def _power(base: _Terms, exponent: int) -> _Terms:
    terms = base
    for _ in range(exponent - 1):
        higher = _interact(terms, base)
        if list(higher.values()) == list(terms.values()):  # no further power adds anything
            break
        terms = higher
    return terms


def _whole_number(exponent: _Terms, text: str) -> int:
    match list(exponent.values()):
        case [(_Factor(digits, "value"),), *_] if re.fullmatch("[1-9][0-9]{0,8}", digits):
            return int(digits)
    raise _unreadable(text, "a power must be a positive whole number, as in (a + b + c)**2.")


def _check_countable(terms: _Terms) -> None:
    if len(terms) > MOST_TERMS_COUNTED:
        raise _CountingStopped(len(terms))
