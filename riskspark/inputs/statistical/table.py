"""The table in a file of SAS, Stata or SPSS, with the missing codes, dates and labels that it declares."""

import struct
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from riskspark.core.errors import InputError, listing
from riskspark.core.notes import Note
from riskspark.inputs import values
from riskspark.inputs.header import Header
from riskspark.inputs.notation import Notation
from riskspark.inputs.settings import Reading
from riskspark.inputs.statistical import dates
from riskspark.inputs.statistical.completeness import TRANSPORT_SIGNATURE, check_whole, cut_short
from riskspark.inputs.value_labels import ValueLabels

SAMPLE_ROWS = 2_000
"""This many rows show which labelled columns are quantities, and whether the text is in a legacy code page."""

_BYTE_FOR_BYTE = "ISO-8859-1"
"""The encoding under which ReadStat hands over any text unharmed, for Python to decode."""
_SIGNS_OF_BAD_TEXT = ("encoding", "byte sequence", "character set")
_SIGNS_OF_A_CUT = ("unable to read from file", "expected number of rows", "unable to seek", "expected width")
_UNICODE_STATA = (b"<stata_dta><header><release>118", b"<stata_dta><header><release>119")

_LABELS_READ = "Read the value labels of {columns}; value_labels: false reads their codes."
_QUANTITIES_READ = "Only some values of {columns} have labels: where a number is needed, their codes are read."
_MISSING_CODES_READ = "Read as missing the codes that {file} declares to be so, in {columns}."
_PERIODS_READ = "{file} gives {columns} by week, month, quarter or half-year: each was read as its first day."
_CODE_PAGE_ASSUMED = (
    "{file} has text that is not UTF-8, which was read as Windows-1252; `encoding` sets another."
)


class _BadTextError(InputError):
    """The file's text is not in the encoding that it declares."""


class _StoredColumn(NamedTuple):
    """A column as it is in the file."""

    values: pa.Array
    """It still has SPSS's user-missing codes. Any other missing value is null."""
    letters: pa.Array
    """Stata's extended missing values, .a to .z, and otherwise null."""


class StatisticalTable:
    """An open file. A value with a label is read as its label, since a code such as 2 may mislead a model."""

    def __init__(self, path: Path, package: str, options: Reading) -> None:
        self._path = path
        self._package = package
        self._encoding = options.encoding
        self._assumed_code_page = False
        try:
            check_whole(path)
        except (OSError, ValueError, IndexError, struct.error) as error:
            raise self._unreadable(error) from None
        with path.open("rb") as file:
            start = file.read(80)
        self._is_transport = start.startswith(TRANSPORT_SIGNATURE)
        declares_no_encoding = self._is_transport or (
            package == "stata" and not start.startswith(_UNICODE_STATA)
        )
        self._decodes_text = bool(options.encoding) or declares_no_encoding
        """Whether the text is decoded here, and not by ReadStat."""

        try:
            self.header = self._read_header(options)
        except _BadTextError:
            self._decodes_text = True
            self.header = self._read_header(options)

    def columns(self, positions: list[int]) -> list[pa.Array]:
        """Return the columns at these positions."""
        try:
            columns = self._read_stored(positions)
        except _BadTextError:
            self._decodes_text = True
            self._read_metadata()
            columns = self._read_stored(positions)
        return [
            self._as_declared(column, position) for column, position in zip(columns, positions, strict=True)
        ]

    def _as_declared(self, stored: _StoredColumn, position: int) -> pa.Array:
        column = self._without_missing_codes(stored.values, position)
        if unit := self._time_units[position]:
            return dates.as_times(column, self._package, unit)
        labels = self.header.labels.get(self.header[position])
        if labels is None:
            return column
        text_of_code = {**labels.label_of_code, **labels.blank_of_missing_code}
        codes = pc.coalesce(pc.utf8_trim_whitespace(values.texts(stored.values)), stored.letters)
        labelled = pa.array(text_of_code.values()).take(pc.index_in(codes, pa.array(list(text_of_code))))
        return pc.coalesce(labelled, values.texts(column))

    # What the file declares.

    def _read_metadata(self) -> None:
        _, self._metadata = self._read(metadataonly=True)
        self._stored_names: list[str] = self._metadata.column_names
        """The names as ReadStat gives them, by which its metadata are keyed."""
        self._types = [self._metadata.readstat_variable_types[name] for name in self._stored_names]
        self._time_units = []
        for name, stored_type in zip(self._stored_names, self._types, strict=True):
            unit = dates.unit_of(self._package, self._metadata.original_variable_types.get(name))
            self._time_units.append(None if stored_type == "string" else unit)

    def _read_header(self, options: Reading) -> Header:
        self._read_metadata()
        header = Header(map(self._decoded, self._stored_names), Notation.of(options))
        positions = range(len(header))
        labelled = [position for position in positions if options.value_labels and self._has_labels(position)]
        sampled = [
            position for position in positions if position in labelled or self._types[position] == "string"
        ]
        samples = self._read_stored(sampled, row_limit=SAMPLE_ROWS) if sampled else []
        header.labels = {
            header[position]: self._labels_of(position, sample.values)
            for position, sample in zip(sampled, samples, strict=True)
            if position in labelled
        }
        header.notes = self._notes(header)
        return header

    def _has_labels(self, position: int) -> bool:
        declared = self._metadata.variable_value_labels.get(self._stored_names[position], {})
        return any(str(label).strip() for label in declared.values()) and not self._time_units[position]

    def _labels_of(self, position: int, sample: pa.Array) -> ValueLabels:
        label_of_code: dict[str, str] = {}
        label_of_missing_code: dict[str, str] = {}
        declared = self._metadata.variable_value_labels[self._stored_names[position]]
        codes = self._stored_column(pd.Series(list(declared), dtype=object), position)
        texts = pc.coalesce(values.texts(codes.values), codes.letters).to_pylist()
        are_missing = self._without_missing_codes(codes.values, position).is_null().to_pylist()
        for code, label, is_missing in zip(texts, declared.values(), are_missing, strict=True):
            if code is not None and str(label).strip():
                labels = label_of_missing_code if is_missing or not code.strip() else label_of_code
                labels[code.strip()] = self._decoded(str(label)).strip()
        sampled_codes = values.labels(self._without_missing_codes(sample, position)).present()
        return ValueLabels.of(label_of_code, label_of_missing_code, sampled_codes)

    def _notes(self, header: Header) -> list[Note]:
        stored = zip(header, self._stored_names, strict=True)
        with_missing_codes = [
            name for name, stored_name in stored if stored_name in self._metadata.missing_ranges
        ]
        periods = [name for name, unit in zip(header, self._time_units, strict=True) if unit in dates.PERIODS]
        labelled = [name for name, labels in header.labels.items() if labels.label_of_code]
        quantities = [name for name, labels in header.labels.items() if labels.numbers]
        remarks: Iterable[tuple[str, str, Sequence[str]]] = (
            ("value_labels", _LABELS_READ, labelled),
            ("labelled_quantities", _QUANTITIES_READ, quantities),
            ("declared_missing", _MISSING_CODES_READ, with_missing_codes),
            ("period_dates", _PERIODS_READ, periods),
        )
        file = str(self._path)
        notes = [Note(code, text, file=file, columns=listing(names)) for code, text, names in remarks if names]
        if self._assumed_code_page:
            notes.append(Note("assumed_code_page", _CODE_PAGE_ASSUMED, file=file))
        return notes

    # Its values.

    def _read_stored(self, positions: list[int], row_limit: int = 0) -> list[_StoredColumn]:
        frame, _ = self._read(
            usecols=[self._stored_names[position] for position in positions], row_limit=row_limit
        )
        return [self._stored_column(frame[self._stored_names[position]], position) for position in positions]

    def _stored_column(self, cells: pd.Series, position: int) -> _StoredColumn:
        letters = pa.nulls(len(cells), pa.string())
        if self._types[position] == "string":
            return _StoredColumn(self._decoded_column(_as_array(cells, pa.string())), letters)
        if cells.dtype == object:
            numbers = pd.to_numeric(cells, errors="coerce")
            letters = pc.binary_join_element_wise(
                ".", _as_array(cells.where(numbers.isna(), None), pa.string()), ""
            )
            cells = numbers
        # Single precision is kept, so that 61.4 is not read as 61.400001526.
        number_type = pa.float32() if self._types[position] == "float" else pa.float64()
        return _StoredColumn(_as_array(cells.astype(np.float64), pa.float64()).cast(number_type), letters)

    def _without_missing_codes(self, column: pa.Array, position: int) -> pa.Array:
        """Return a column with null for SPSS's user-missing values. A single code is a range of one value."""
        ranges: Sequence[Mapping[str, Any]] = self._metadata.missing_ranges.get(
            self._stored_names[position], ()
        )
        for bounds in ranges:
            if pa.types.is_string(column.type):
                is_missing = pc.equal(column, self._decoded(str(bounds["lo"])))
            else:  # SPSS's LOWEST and HIGHEST may arrive as NaN.
                low = np.nan_to_num(bounds["lo"], nan=-np.inf)
                high = np.nan_to_num(bounds["hi"], nan=np.inf)
                is_missing = pc.and_(pc.greater_equal(column, low), pc.less_equal(column, high))
            column = pc.if_else(is_missing, None, column)
        return column

    def _decoded_column(self, column: pa.Array) -> pa.Array:
        if not self._decodes_text or pc.all(pc.string_is_ascii(column), min_count=0).as_py():
            return column
        encoded = pc.dictionary_encode(column)
        return pa.array(map(self._decoded, encoded.dictionary.to_pylist()), pa.string()).take(encoded.indices)

    def _decoded(self, text: str) -> str:
        """Return a text in the job's encoding; or else as UTF-8 if it can be, and otherwise as Windows-1252."""
        if not self._decodes_text or text.isascii():
            return text
        content = text.encode(_BYTE_FOR_BYTE)
        try:
            return content.decode(self._encoding or "utf-8")
        except UnicodeError:
            if self._encoding:
                raise InputError(
                    f"{self._path} has text that is not {self._encoding}: mend `encoding`."
                ) from None
        self._assumed_code_page = True
        # The five bytes that Windows-1252 leaves undefined stay as they are, so that no two texts become one.
        return "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in content)

    def _read(self, **keys: Any) -> tuple[pd.DataFrame, Any]:
        """Return the rows and pyreadstat's metadata."""
        import pyreadstat

        read_sas = pyreadstat.read_xport if self._is_transport else pyreadstat.read_sas7bdat
        read: Any = {"sas": read_sas, "stata": pyreadstat.read_dta, "spss": pyreadstat.read_sav}[self._package]
        if self._package != "sas":
            keys["user_missing"] = True  # The codes then stay apart from other missing values.
        encoding = _BYTE_FOR_BYTE if self._decodes_text else None
        try:
            frame, metadata = read(str(self._path), encoding=encoding, disable_datetime_conversion=True, **keys)
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError, OverflowError) as error:
            raise self._unreadable(error) from None
        return frame, metadata

    def _unreadable(self, error: Exception) -> InputError:
        said = str(error).lower()
        if any(sign in said for sign in _SIGNS_OF_A_CUT):
            return cut_short(
                self._path, f"it holds less than its header states, or is no file of {self._package}"
            )
        is_bad_text = isinstance(error, UnicodeError) or any(sign in said for sign in _SIGNS_OF_BAD_TEXT)
        message = f"Cannot read {self._path} as a file of {self._package}: {error!s:.200}."
        if is_bad_text:
            return _BadTextError(message)
        return InputError(f"{message} It may be cut short, or be of another format.")


def _as_array(cells: pd.Series, arrow_type: pa.DataType) -> pa.Array:
    array = pa.array(cells, arrow_type, from_pandas=True)
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
