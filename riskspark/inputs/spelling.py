"""When two texts are one value of a category.

Letter case does not count, nor whether words are joined by a space, a hyphen or an underscore, nor how a number
is written: 1.0 is 1, and 1e+05 is 100000. A leading zero does count, as 0389 and 389 are two codes of disease.
In a column under `exact_values`, every character counts.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Self

from riskspark.inputs.keys import EXACT_INTEGERS_BELOW, WITH_EXPONENT

NUMBER = r"^[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?$"
_WHOLE_NUMBER = r"[+-]?[0-9]+(\.0*)?"
_WITH_LEADING_ZERO = r"0[0-9]+(\.[0-9]*)?"
_SEPARATOR_BETWEEN_LETTERS = r"(?<=[^\W\d])[\s_-]+(?=[^\W\d])"


class TextCode(str):
    """A word that a job puts in quotes. It never matches a value that has more or fewer leading zeros."""

    def __str__(self) -> Self:
        return self


class ExactText(TextCode):
    """A value of a column under `exact_values`. It matches only the same characters."""


class LabelText(str):
    """A value that is read as its label in a file of Stata or SPSS. A job may give its `code` instead."""

    code: str

    def __new__(cls, label: str, code: str = "") -> Self:
        """Make the value of a label and its code."""
        text = super().__new__(cls, label)
        text.code = code
        return text

    def __str__(self) -> Self:
        return self


def spelling(value: object) -> str:
    """Return the loosest form in which values are compared, in which leading zeros do not count either."""
    return _spelling(str(value))


@lru_cache(maxsize=4096)
def _spelling(text: str) -> str:
    text = text.strip().casefold()
    if re.fullmatch(_WHOLE_NUMBER, text):
        return str(int(text.partition(".")[0]))
    if re.match(NUMBER, text):
        number = float(text)
        is_whole = number.is_integer() and abs(number) < EXACT_INTEGERS_BELOW
        return str(int(number)) if is_whole and re.match(WITH_EXPONENT, text, re.IGNORECASE) else repr(number)
    return re.sub(_SEPARATOR_BETWEEN_LETTERS, "_", text)


def level_key(value: object) -> str:
    """Return a text that two values of one column share if they are one level."""
    if isinstance(value, ExactText):
        return f" {value}"  # No other key starts with a space.
    return _level_key(str(value).strip())


@lru_cache(maxsize=4096)
def _level_key(text: str) -> str:
    if re.fullmatch(_WITH_LEADING_ZERO, text):
        return text.removesuffix(".0")
    return spelling(text)


def kept_apart(levels: Sequence[str]) -> list[str]:
    """Return a saved model's levels, as exact texts if some of them differ only as `exact_values` allows."""
    if len(set(map(level_key, levels))) < len(set(levels)):
        return list(map(ExactText, levels))
    return list(levels)


def spellings_of(values: Iterable[object]) -> set[str]:
    """Return the spellings by which a job may name these values, which include a labelled one's code."""
    listed = list(values)
    codes = [value.code for value in listed if isinstance(value, LabelText)]
    return set(map(spelling, listed + codes))


class Vocabulary:
    """Some known words, such as a model's levels, among which a column's values are looked up."""

    def __init__(self, words: Iterable[object]) -> None:
        self._by_code: dict[str, int] = {}
        self._by_text: dict[str, int] = {}
        self._by_key: dict[str, int] = {}
        self._by_spelling: dict[str, list[int]] = defaultdict(list)
        for position, word in enumerate(words):
            if isinstance(word, LabelText):
                self._by_code.setdefault(spelling(word.code), position)
            self._by_text.setdefault(str(word).strip(), position)
            is_new_level = self._by_key.setdefault(level_key(word), position) == position
            if is_new_level and not isinstance(word, TextCode):
                self._by_spelling[spelling(word)].append(position)

    def position(self, value: object) -> int | None:
        """Return the position of the word that a value stands for, or None if there is none.

        A label matches its code, if nothing matches its text. Two labels never match by their codes.
        """
        position = self.position_of_text(value)
        if position is not None:
            return position
        if isinstance(value, LabelText):
            return self.position_of_text(value.code)
        return self._by_code.get(spelling(value))

    def position_of_text(self, value: object) -> int | None:
        """Return the position of the word that is spelt like a value, or None if there is none.

        A value that is no word's level still matches the one word, if there is just one, that it differs from
        by leading zeros alone. A file's 01 is then the level 1 of a model, or of a table that pandas has read.
        """
        text = str(value).strip()
        if text in self._by_text or isinstance(value, ExactText):
            return self._by_text.get(text)
        if level_key(value) in self._by_key:
            return self._by_key[level_key(value)]
        alike = self._by_spelling.get(spelling(value), [])
        return alike[0] if len(alike) == 1 else None
