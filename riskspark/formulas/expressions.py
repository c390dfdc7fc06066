"""Arithmetic on columns. The text is parsed as Python and walked here; it is never compiled or evaluated.

A condition is 1 where it holds and 0 where it does not. It is NaN, like any other result, where a value that
it depends on is missing.
"""

import ast
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from riskspark.core.arrays import Floats, Mask
from riskspark.core.errors import JobError, listing, suggest
from riskspark.formulas.variables import Variables, coded
from riskspark.inputs.spelling import TextCode
from riskspark.inputs.values import Labels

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
FUNCTIONS: dict[str, np.ufunc] = {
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
WHOLE_FACTORS = ("C", "cut", "spline", "offset")
"""The functions that make a whole factor, and so cannot stand inside an expression."""
_OUR_FUNCTION = {
    "bs": "spline",
    "ns": "spline",
    "cr": "spline",
    "rcs": "spline",
    "poly": "spline",
    "factor": "C",
    "ln": "log",
}
"""What to write in place of a function that a user knows from elsewhere."""

_LARGEST_CONSTANT = 1e300
_TEXT_OR_NAME_OR_CARET = re.compile(r"""'[^']*'|"[^"]*"|`[^`]+`|\^""")

_Value = Floats | np.float64
"""The value of an expression: a number for each person, or one for all."""


def parse(text: str) -> ast.expr:
    """Return the tree of an expression, in which `any name` in backticks is a column and ^ is a power."""
    quoted_names: dict[str, str] = {}

    def as_python(match: re.Match[str]) -> str:
        token = match[0]
        if token == "^":
            return "**"
        if token.startswith("`"):
            placeholder = f"_quoted_{len(quoted_names)}_"
            quoted_names[placeholder] = token[1:-1]
            return placeholder
        return token

    python_text = _TEXT_OR_NAME_OR_CARET.sub(as_python, text).strip()
    try:
        tree = ast.parse(python_text, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise JobError(
            f"Cannot read {text!r:.80}: put a column's name in backticks if it is no plain word."
        ) from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = quoted_names.get(node.id, node.id)
    return tree


def constant(node: ast.expr) -> Any:
    """Return the number, the text or the list of them that a node spells out, or None for anything else."""
    match node:
        case ast.Constant(value=str() as text):
            return text
        case ast.Constant(value=int() | float() as number) if number < _LARGEST_CONSTANT:
            return number
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float() as number)):
            return -number if number < _LARGEST_CONSTANT else None
        case ast.List(elts=elements) | ast.Tuple(elts=elements):
            values = [constant(element) for element in elements]
            if all(isinstance(value, str | int | float) for value in values):
                return values
    return None


@dataclass(frozen=True)
class _CategoryTest:
    """A comparison of a column with words, such as `site == 'north'` or `site not in ['a', 'b']`."""

    column: str
    words: list[str]
    negated: bool

    @classmethod
    def of(cls, node: ast.AST) -> "_CategoryTest | None":
        match node:
            case ast.Compare(left=ast.Name(id=column), ops=[operator], comparators=[right]):
                compared = constant(right)
                negated = isinstance(operator, ast.NotEq | ast.NotIn)
                if isinstance(operator, ast.Eq | ast.NotEq) and isinstance(compared, str):
                    return cls(column, [TextCode(compared)], negated)
                if isinstance(operator, ast.In | ast.NotIn) and isinstance(compared, list):
                    words = [TextCode(word) if isinstance(word, str) else str(word) for word in compared]
                    return cls(column, words, negated)
        return None


@dataclass(frozen=True)
class _Evaluator:
    """Walks a tree, and asks for each column that it meets as a number or as a category."""

    number: Callable[[str], Floats]
    label: Callable[[str], Labels]

    def value(self, node: ast.expr) -> _Value:
        number = constant(node)
        if isinstance(number, int | float):
            return np.float64(number)
        category_test = _CategoryTest.of(node)
        if category_test:
            is_among = coded(self.label(category_test.column), dict.fromkeys(category_test.words, 1), 0)
            return 1 - is_among if category_test.negated else is_among

        match node:
            case ast.Name(id=name):
                return self.number(name)
            case ast.BinOp(op=operator) if type(operator) in _ARITHMETIC:
                return _ARITHMETIC[type(operator)](self.value(node.left), self.value(node.right))
            case ast.UnaryOp(op=ast.USub()):
                return -self.value(node.operand)
            case ast.UnaryOp(op=ast.Not()):
                operand = self.value(node.operand)
                return _condition(operand == 0, [operand])
            case ast.BoolOp(op=connective):
                operands = [self.value(part) for part in node.values]
                join: np.ufunc = np.logical_and if isinstance(connective, ast.And) else np.logical_or
                return _condition(reduce(join, operands), operands)
            case ast.Compare(ops=operators) if all(type(operator) in _COMPARISONS for operator in operators):
                return self._comparison(node)
            case ast.Call(func=ast.Name(id=name)):
                return self._call(name, node)
        raise JobError(
            f"A formula cannot hold {ast.unparse(node)!r:.80}. "
            f"It takes columns, numbers, + - * / **, comparisons, and, or, not, and {listing(FUNCTIONS)}. "
            "Put a name with a dot or a space in backticks."
        )

    def _comparison(self, node: ast.Compare) -> Floats:
        """Evaluate a comparison of numbers, which may be a chain such as 20 <= bmi < 25."""
        operands = [self.value(part) for part in (node.left, *node.comparators)]
        links = [
            _COMPARISONS[type(operator)](left, right)
            for operator, (left, right) in zip(node.ops, pairwise(operands), strict=True)
        ]
        return _condition(reduce(np.logical_and, links), operands)

    def _call(self, name: str, node: ast.Call) -> _Value:
        if name not in FUNCTIONS:
            raise JobError(_no_such_function(name))
        function = FUNCTIONS[name]
        if node.keywords or len(node.args) != function.nin:
            raise JobError(f"{name}() takes {'one value' if function.nin == 1 else 'two values'}.")
        return function(*map(self.value, node.args))


def _condition(holds: Mask | _Value, operands: Sequence[_Value]) -> Floats:
    """Return 1 where a condition holds and 0 where it does not, but NaN where an operand is missing."""
    any_missing = reduce(np.logical_or, map(np.isnan, operands))
    return np.where(any_missing, np.nan, holds)


def _no_such_function(name: str) -> str:
    if name in WHOLE_FACTORS:
        return f"{name}() cannot stand inside another expression."
    if name in ("strata", "cluster"):
        return f"Give {name}() as a key: `strata` of the model, or `sampling` with its `cluster`."
    known = [*WHOLE_FACTORS, *FUNCTIONS]
    hint = f" Use {_OUR_FUNCTION[name]}()." if name in _OUR_FUNCTION else suggest(name, known)
    return f"A formula has no function {name!r}.{hint} It has {listing(known)}."


class Expression:
    """Arithmetic on columns. A trial on no rows checks it as it is built, and shows which columns it reads."""

    def __init__(self, tree: ast.expr) -> None:
        self._tree = tree
        self.numbers: list[str] = []
        """The columns that it reads as numbers, once for each time that they occur."""
        self.labels: list[str] = []
        """The columns that it compares with words, likewise."""
        with np.errstate(all="ignore"):
            _Evaluator(self._record_number, self._record_label).value(tree)

    def _record_number(self, name: str) -> Floats:
        self.numbers.append(name)
        return np.zeros(0)

    def _record_label(self, name: str) -> Labels:
        self.labels.append(name)
        return Labels(np.zeros(0, dtype=np.int32), [])

    def __call__(self, variables: Variables) -> Floats:
        """Return each person's value, in a new array."""
        evaluator = _Evaluator(variables.numbers.__getitem__, variables.labels.__getitem__)
        with np.errstate(all="ignore"):
            value = evaluator.value(self._tree)
        return np.add(value, 0.0, out=np.empty(variables.rows))  # adding zero turns -0.0 into 0.0

    def only_equates(self, column: str) -> bool:
        """Return whether a column's numbers occur only in tests such as `sex == 2`, in which they are codes."""
        tests = 0
        for node in ast.walk(self._tree):
            match node:
                case ast.Compare(left=ast.Name(id=name), ops=[ast.Eq() | ast.NotEq()], comparators=[right]):
                    tests += name == column and isinstance(constant(right), int | float)
        return tests == self.numbers.count(column)

    @property
    def words(self) -> list[tuple[str, str]]:
        """Each column that it compares with a word, together with that word."""
        pairs = []
        for node in ast.walk(self._tree):
            category_test = _CategoryTest.of(node)
            if category_test:
                pairs += [(category_test.column, word) for word in category_test.words]
        return pairs

    def steps(self, column: str) -> list[float] | None:
        """Return the values of a column at which the expression jumps, or None if it changes smoothly.

        It is a step function of the column if the column occurs only in comparisons with numbers.
        """
        steps: list[float] = []
        comparisons = 0
        for node in ast.walk(self._tree):
            thresholds = _thresholds(node, column)
            if thresholds:
                steps += thresholds
                comparisons += 1
        return steps if comparisons == self.numbers.count(column) else None


def _thresholds(node: ast.AST, column: str) -> list[float]:
    """Return the numbers with which a node compares a column, if the node is such a comparison and no more."""
    if not isinstance(node, ast.Compare):
        return []
    operands = [node.left, *node.comparators]
    others = [operand for operand in operands if not (isinstance(operand, ast.Name) and operand.id == column)]
    thresholds = [constant(operand) for operand in others]
    if len(others) == len(operands) - 1 and all(isinstance(value, int | float) for value in thresholds):
        return [float(value) for value in thresholds]
    return []
