"""Arithmetic on columns. The text is parsed as Python and walked here; it is never compiled or evaluated."""

import ast
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from riskspark.core.arrays import Floats, Ints, Mask
from riskspark.core.errors import JobError, listing, suggest
from riskspark.inputs.people import look_up
from riskspark.inputs.values import MISSING_WORDS, Labels, spelling

_ARITHMETIC = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
}
_COMPARISONS = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
FUNCTIONS: dict[str, Any] = {
    "I": np.positive,
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "floor": np.floor,
    "min": np.minimum,
    "max": np.maximum,
}
FLAGS = {"yes": 1.0, "no": 0.0, "true": 1.0, "false": 0.0}
WHOLE_FACTORS = ("C", "cut", "spline", "offset")
_INSTEAD = dict.fromkeys(("bs", "ns", "cr", "rcs", "poly"), "spline") | {"factor": "C", "ln": "log"}


@dataclass(frozen=True)
class Variables:
    """The columns that formulas read. A missing value is NaN, or a blank label."""

    rows: int
    numbers: Mapping[str, Floats]
    labels: Mapping[str, Labels]

    def __getitem__(self, rows: Mask | Ints) -> "Variables":
        return Variables(
            int(rows.sum()) if rows.dtype == bool else len(rows),
            {name: each[rows] for name, each in self.numbers.items()},
            {name: each[rows] for name, each in self.labels.items()},
        )

    @staticmethod
    def joined(parts: Sequence["Variables"]) -> "Variables":
        return Variables(
            sum(it.rows for it in parts),
            {name: np.concatenate([it.numbers[name] for it in parts]) for name in parts[0].numbers},
            {name: Labels.joined([it.labels[name] for it in parts]) for name in parts[0].labels},
        )

    def holding(self, name: str, value: Any) -> "Variables":
        """With one value for everyone, in whichever ways the column is read."""
        own = Labels(np.zeros(self.rows, dtype=np.int32), [str(value)])
        found = replace(self, labels={**self.labels, name: own}) if name in self.labels else self
        return found.setting(name, number_in(value)) if name in self.numbers else found

    def setting(self, name: str, value: Floats | float) -> "Variables":
        return replace(self, numbers={**self.numbers, name: np.zeros(self.rows) + value})


def number_in(value: Any) -> float:
    """NaN if it is neither a number nor a flag."""
    try:
        return float(FLAGS.get(str(value).lower(), value))
    except ValueError:
        return np.nan


def coded(labels: Labels, levels: Mapping[str, float], otherwise: float = np.nan) -> Floats:
    """NaN for a blank, and for a word such as NA that is not among the levels."""
    taken = set(map(spelling, levels))
    blanks = [(word, np.nan) for word in MISSING_WORDS if word not in taken]
    return look_up(labels, [*blanks, *levels.items()], otherwise)


def is_blank(labels: Labels) -> Mask:
    return np.isnan(coded(labels, {}, 0))


def parse(text: str) -> ast.expr:
    """`Any name` in backticks is a column, and ^ is a power."""
    quoted: dict[str, str] = {}

    def swapped(match: re.Match[str]) -> str:
        if match[0][0] != "`":
            return "**" if match[0] == "^" else match[0]
        quoted[name := f"_quoted_{len(quoted)}_"] = match[0][1:-1]
        return name

    try:
        tree = ast.parse(re.sub(r"""'[^']*'|"[^"]*"|`[^`]+`|\^""", swapped, text).strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise JobError(
            f"Cannot read {text!r:.80}: put a column's name in backticks if it is no plain word."
        ) from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = quoted.get(node.id, node.id)
    return tree


def constant(node: ast.expr) -> Any:
    """The number, text or list of them that is written here; otherwise None."""
    match node:
        case ast.Constant(value=str() | int() | float() as value):
            return value if isinstance(value, str) or abs(value) < 1e300 else None
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float() as value)):
            return -value if value < 1e300 else None
        case ast.List(elts=parts) | ast.Tuple(elts=parts):
            values = list(map(constant, parts))
            return None if any(value is None or isinstance(value, list) for value in values) else values
    return None


def _flag(holds: Any, *operands: Any) -> Any:
    return np.where(reduce(np.logical_or, map(np.isnan, operands)), np.nan, holds)


def _evaluate(node: ast.expr, number: Callable[[str], Any], label: Callable[[str], Labels]) -> Any:
    def value(part: ast.expr) -> Any:
        return _evaluate(part, number, label)

    if isinstance(given := constant(node), int | float):
        return np.float64(given)
    match node:
        case ast.Name(id=name):
            return number(name)
        case ast.BinOp(op=op) if type(op) in _ARITHMETIC:
            return _ARITHMETIC[type(op)](value(node.left), value(node.right))
        case ast.UnaryOp(op=ast.USub()):
            return -value(node.operand)
        case ast.UnaryOp(op=ast.Not()):
            return _flag((operand := value(node.operand)) == 0, operand)
        case ast.BoolOp(op=op):
            operands = list(map(value, node.values))
            join = np.logical_and if isinstance(op, ast.And) else np.logical_or
            return _flag(reduce(join, operands), *operands)
        case ast.Compare(
            ast.Name(id=name), [ast.Eq() | ast.NotEq() | ast.In() | ast.NotIn() as op], [other]
        ) if isinstance(words := constant(other), list if isinstance(op, ast.In | ast.NotIn) else str):
            among = coded(
                label(name), dict.fromkeys(map(str, words if isinstance(words, list) else [words]), 1), 0
            )
            return among if isinstance(op, ast.Eq | ast.In) else 1 - among
        case ast.Compare(ops=ops) if all(type(op) in _COMPARISONS for op in ops):
            operands = [value(node.left), *map(value, node.comparators)]
            each = (_COMPARISONS[type(op)](a, b) for op, a, b in zip(ops, operands, operands[1:], strict=False))
            return _flag(reduce(np.logical_and, each), *operands)
        case ast.Call(ast.Name(id=name), arguments, keywords):
            if name not in FUNCTIONS:
                raise JobError(_no_function(name))
            if keywords or len(arguments) != FUNCTIONS[name].nin:
                raise JobError(f"{name}() takes {'one value' if FUNCTIONS[name].nin == 1 else 'two values'}.")
            return FUNCTIONS[name](*map(value, arguments))
    raise JobError(
        f"A formula cannot hold {ast.unparse(node)!r:.80}. It takes columns, numbers, + - * / **, comparisons, "
        f"and, or, not, and {listing(FUNCTIONS)}. Put a name with a dot or a space in backticks."
    )


def _no_function(name: str) -> str:
    if name in WHOLE_FACTORS:
        return f"{name}() cannot stand inside another expression."
    if name in ("strata", "cluster"):
        return f"Give {name}() as a key: `strata` of the model, or `sampling` with its `cluster`."
    known = [*WHOLE_FACTORS, *FUNCTIONS]
    hint = f" Use {_INSTEAD[name]}()." if name in _INSTEAD else suggest(name, known)
    return f"A formula has no function {name!r}.{hint} It has {listing(known)}."


class Expression:
    """Checked as it is built, by a trial on no rows."""

    def __init__(self, tree: ast.expr) -> None:
        self._tree = tree
        self.numbers: list[str] = []
        self.labels: list[str] = []

        def number(name: str) -> Floats:
            self.numbers.append(name)
            return np.zeros(0)

        def label(name: str) -> Labels:
            self.labels.append(name)
            return Labels(np.zeros(0, dtype=np.int32), [])

        with np.errstate(all="ignore"):
            _evaluate(tree, number, label)

    def __call__(self, variables: Variables) -> Floats:
        with np.errstate(all="ignore"):
            found = _evaluate(self._tree, variables.numbers.__getitem__, variables.labels.__getitem__)
        return np.add(found, 0.0, out=np.empty(variables.rows))

    @property
    def words(self) -> list[tuple[str, str]]:
        """Each column that it compares with a value as a category, and that value."""
        found = []
        for node in ast.walk(self._tree):
            if (
                isinstance(node, ast.Compare)
                and isinstance(node.left, ast.Name)
                and node.left.id in self.labels
            ):
                given = constant(node.comparators[0])
                found += [
                    (node.left.id, str(it))
                    for it in (given if isinstance(given, list) else [given] * isinstance(given, str))
                ]
        return found

    def steps(self, column: str) -> list[float] | None:
        """Where the value jumps as `column` grows, if that is only compared with numbers; otherwise None."""
        found = list(self._thresholds(column))
        return [cut for cuts in found for cut in cuts] if len(found) == self.numbers.count(column) else None

    def _thresholds(self, column: str) -> Iterator[list[float]]:
        for node in ast.walk(self._tree):
            operands = [node.left, *node.comparators] if isinstance(node, ast.Compare) else []
            cuts = [
                constant(each) for each in operands if not (isinstance(each, ast.Name) and each.id == column)
            ]
            if len(cuts) == len(operands) - 1 and all(isinstance(cut, int | float) for cut in cuts):
                yield list(map(float, cuts))
