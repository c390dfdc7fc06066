"""The labels that a file of Stata or SPSS gives to the codes of a column.

A labelled value is read as its label. Its code still counts in two places: where the job itself lists values,
and where a number is needed from a quantity that has labels on only some of its values.

A code that the file declares missing is read as a blank. Its label may yet say more than a blank does: an age
at first birth is missing for "nulliparous", and an age at diagnosis that is "unknown" means a diagnosis. So the
first such code of a column is read as one space, the second as two, and so on. Everything takes those for
blanks, and `with_words_for_missing` can tell them apart for a model that has such a word.
"""

import json
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Self

import pyarrow as pa
import pyarrow.compute as pc

from riskspark.inputs.spelling import NUMBER, LabelText, Vocabulary, spelling

_USUAL_SPECIAL_CODE = re.compile(r"-.*|[789]|66+|77+|88+|9+[0-9](\.9+)?")
"""Codes such as -1, 9, 88 and 998, with which surveys record that there is no number."""
_NO_ANSWER = re.compile(
    r"unknown|missing|refus|declin|know|unsure|not |n/?a\b|no (answer|data|response)|invalid|skip",
    re.IGNORECASE,
)
_NOT_KNOWN = re.compile(r"unknown|\b(not|don.?t) (know|recall|remember)", re.IGNORECASE)


@dataclass(frozen=True)
class ValueLabels:
    """The labels of one column. Codes are written as text."""

    label_of_code: Mapping[str, str]
    numbers: Mapping[str, float]
    """The labels that only describe a number, as "none" does 0 in a count, each with that number."""
    label_of_missing_code: Mapping[str, str]
    """The labels of the codes that the file declares missing. They are not in `label_of_code`."""

    @classmethod
    def of(
        cls,
        label_of_code: Mapping[str, str],
        label_of_missing_code: Mapping[str, str],
        sampled_codes: Collection[str | None],
    ) -> Self:
        """Return a column's labels, given the codes in a sample of its rows.

        The column is a quantity if it has values without a label, and at least as many of them as it has labels
        that might name categories. So one stray code does not turn a category into a quantity.
        """
        unlabelled = [code for code in sampled_codes if code and code not in label_of_code]
        labels = list(label_of_code.values())
        numbers = {}
        possible_categories = 0
        for code, label in label_of_code.items():
            if not re.match(NUMBER, code) or labels.count(label) > 1:
                continue
            states_its_code = re.search(rf"(?<![\d.-]){re.escape(code)}(?![\d.)])", label)  # "90 or over"
            if not _NO_ANSWER.search(label) and (states_its_code or not _USUAL_SPECIAL_CODE.fullmatch(code)):
                numbers[label] = float(code)
                possible_categories += not states_its_code
        is_quantity = len(unlabelled) >= max(possible_categories, 1)
        return cls(dict(label_of_code), numbers if is_quantity else {}, dict(label_of_missing_code))

    @cached_property
    def codes_of_label(self) -> dict[str, tuple[str, ...]]:
        """The codes of each label. There are none if a code could be taken for a label.

        R saves the factor 0, 1, 2 as the codes 1, 2, 3 with those labels. A job's 1 then means the label.
        """
        codes = set(map(spelling, self.label_of_code))
        codes_of_label: dict[str, tuple[str, ...]] = {}
        for code, label in self.label_of_code.items():
            if spelling(label) != spelling(code) and (spelling(label) in codes or re.match(NUMBER, label)):
                return {}
            codes_of_label[label] = (*codes_of_label.get(label, ()), code)
        return codes_of_label

    @property
    def numeric_codes(self) -> dict[str, float]:
        """The code of each label that has just one, if that is a number."""
        single_codes = {label: codes[0] for label, codes in self.codes_of_label.items() if len(codes) == 1}
        return {label: float(code) for label, code in single_codes.items() if re.match(NUMBER, code)}

    @property
    def blank_of_missing_code(self) -> dict[str, str]:
        """The spaces that are read for each missing code that has a label."""
        return {code: " " * spaces for spaces, code in enumerate(self.label_of_missing_code, start=1)}

    def without_missing_labels(self, listed: Collection[object]) -> Self:
        """Return the labels, with none for the missing codes that a job lists as missing, by code or label."""
        spellings = set(map(spelling, listed))
        labels = {
            code: label if spellings.isdisjoint(map(spelling, (code, label))) else ""
            for code, label in self.label_of_missing_code.items()
        }
        return replace(self, label_of_missing_code=labels)

    def level(self, text: str | None) -> str | None:
        """Return a value of the column, which knows its code if it is the label of just one."""
        codes = self.codes_of_label.get(text or "", ())
        return LabelText(text or "", codes[0]) if len(codes) == 1 else text

    def as_read(self, value: object) -> object:
        """Return what is read for a value that a job gives, which for a labelled code is its label."""
        labels = {spelling(code): label for label, codes in self.codes_of_label.items() for code in codes}
        return labels.get(spelling(value), value)


class _LabelledType(pa.ExtensionType):  # type: ignore[misc]
    """The type of a column of labels, which keeps their codes with any selection of its rows."""

    def __init__(self, labels: ValueLabels) -> None:
        self.labels = labels
        super().__init__(pa.string(), "riskspark.labelled")

    def __arrow_ext_serialize__(self) -> bytes:
        return json.dumps(asdict(self.labels)).encode()

    @classmethod
    def __arrow_ext_deserialize__(cls, storage_type: pa.DataType, serialized: bytes) -> "_LabelledType":
        return cls(ValueLabels(**json.loads(serialized)))


def with_labels(column: pa.Array, labels: ValueLabels | None) -> pa.Array:
    """Return a column of text that knows the codes of its labels, if it has any."""
    if labels is None:
        return column
    return pa.ExtensionArray.from_storage(_LabelledType(labels), column.cast(pa.string()))


def labels_in(column: pa.Array) -> ValueLabels | None:
    """Return the labels that `with_labels` gave to a column, or None."""
    return column.type.labels if isinstance(column.type, _LabelledType) else None


def with_words_for_missing(column: pa.Array, words: Iterable[object], by_code: bool = False) -> pa.Array:
    """Return a column in which a missing code is read as one of these words, if its label is that word.

    A label such as "don't know" is the word "unknown". With `by_code`, the code itself may be the word.
    """
    labels = labels_in(column)
    if labels is None or not labels.label_of_missing_code:
        return column
    vocabulary = Vocabulary(words)
    texts = column.storage
    for code, blank in labels.blank_of_missing_code.items():
        label = labels.label_of_missing_code[code]
        names = [label, code if label and by_code else "", "unknown" if _NOT_KNOWN.search(label) else ""]
        known = [name for name in names if name and vocabulary.position(name) is not None]
        if known:
            texts = pc.if_else(pc.equal(texts, blank), known[0], texts)
    return with_labels(texts, labels)


def without_labels(column: pa.Array) -> pa.Array:
    """Return a column that `with_labels` has made as plain text, and any other as it is."""
    return column.storage if labels_in(column) else column
