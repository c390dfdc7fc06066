"""Reading the columns of formulas from a batch of people."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from riskspark.core.arrays import Floats
from riskspark.formulas.factors import Factor
from riskspark.formulas.formula import Formula, factors_of
from riskspark.formulas.variables import FLAGS, Variables, coded, is_blank
from riskspark.inputs import values
from riskspark.inputs.people import MISSING, People
from riskspark.inputs.spelling import Vocabulary
from riskspark.inputs.value_labels import labels_in
from riskspark.inputs.values import Labels

LARGEST_VALUE = 1e30
"""A factor of this size or more counts as not finite."""
LARGEST_OFFSET = 200
"""An offset is exponentiated, and sums of such exponentials must not overflow."""


def columns_of(formulas: Sequence[Formula], supplied: Collection[str]) -> list[str]:
    """Return the columns that the input must have, beyond the `supplied` numbers such as the entry age."""
    names = dict.fromkeys(name for factor in factors_of(formulas) for name in factor.reads)
    return [name for name in names if name not in supplied]


def read_variables(
    formulas: Sequence[Formula], people: People, supplied: Mapping[str, Floats], missing: bool = False
) -> Variables:
    """Return the `supplied` numbers and the columns that the formulas read.

    A row is rejected if it has an unknown level, or a factor that is not finite. It is also rejected for a
    blank, unless `missing` values are allowed.
    """
    factors = factors_of(formulas)
    numbers = dict(supplied)
    labels = {}
    for factor in factors:
        for name in factor.numbers:
            if name not in numbers:
                by_code = all(other.expression.only_equates(name) for other in factors if name in other.numbers)
                numbers[name] = _read_number(people, name, missing, by_code)
        for name in factor.labels:
            labels[name] = _read_labels(people, name, factor.levels, missing)
            if factor.kind == "C":
                people.rejections.count_spellings(name, labels[name], factor.levels)

    variables = Variables(len(people), numbers, labels)
    for factor in factors:
        if factor.kind != "C":
            _record_compared_words(factor, variables, people)
            _reject_extreme_values(factor, variables, people, supplied)
    return variables


def _read_number(people: People, name: str, allow_missing: bool, by_code: bool) -> Floats:
    """Read a numeric column, and record whether it holds numbers or words: one of only words is a category.

    With `by_code`, labelled values are read as their codes, unless the labels are flags such as yes and no.
    """
    column = people.labelled_column(name)
    labels = labels_in(column)
    if by_code and labels and FLAGS.keys().isdisjoint(map(values.spelling, labels.codes_of_label)):
        numbers, is_word = values.labels_as_numbers(column, labels.numeric_codes)
    else:
        numbers, is_word = values.numbers(column)
    if not np.isnan(numbers).all():
        people.rejections.seen.add(("numbers", name))
    if is_word.any():
        numbers[is_word] = coded(values.labels(column.filter(is_word)), FLAGS)
        is_word &= np.isnan(numbers)
    if is_word.any():
        people.rejections.seen.add(("words", name))
        people.reject(is_word, name, "not a number: write digits, yes or no; for a category, put C() around it")
    if not allow_missing:
        people.reject(np.isnan(numbers), name, MISSING)
    return numbers


def _read_labels(people: People, name: str, levels: list[str] | None, allow_missing: bool) -> Labels:
    labels = values.labels(people.labelled_column(name))
    if levels:
        people.category(name, levels, missing=0 if allow_missing else None, by_code=True)  # to reject rows
    elif not allow_missing:
        people.reject(is_blank(labels), name, MISSING)
    return labels


def _record_compared_words(factor: Factor, variables: Variables, people: People) -> None:
    """Record which of the words that a factor tests for are in this batch, so that a misspelling is noticed."""
    for name, word in factor.expression.words:
        people.rejections.count_spellings(name, variables.labels[name], [word])
        vocabulary = Vocabulary([word])
        if any(vocabulary.position(level) is not None for level in variables.labels[name].levels if level):
            people.rejections.seen.add((f"value {word}", name))


def _reject_extreme_values(
    factor: Factor, variables: Variables, people: People, supplied: Collection[str]
) -> None:
    """Reject the rows in which a factor is too large or is undefined, as log(0) is, with nothing missing."""
    blanks = [np.isnan(variables.numbers[name]) for name in factor.numbers]
    blanks += [is_blank(variables.labels[name]) for name in factor.labels]
    size = np.abs(factor.expression(variables))
    not_finite = ~(size < LARGEST_VALUE) & ~np.any(blanks, axis=0)
    if factor.kind == "offset":
        reason = f"{factor.text} is beyond {LARGEST_OFFSET}: subtract its usual value"
        people.reject((size > LARGEST_OFFSET) & ~not_finite, None, reason)
    blamed_column = next((name for name in factor.numbers if name not in supplied), None)
    people.reject(not_finite, blamed_column, f"{factor.name} is not a finite number here: check the value")
