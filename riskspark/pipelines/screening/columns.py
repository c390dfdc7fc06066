"""Choosing, from the headers alone, the columns that a screening job reads."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from riskspark.core.errors import JobError, listing
from riskspark.core.notes import Note
from riskspark.formulas.formula import Formula
from riskspark.formulas.reading import columns_of
from riskspark.inputs.column_map import ColumnMap
from riskspark.inputs.header import Header
from riskspark.pipelines.cohort.weights import WeightColumn
from riskspark.pipelines.screening.models import RoundModel
from riskspark.pipelines.screening.records import DERIVED_COLUMNS
from riskspark.pipelines.screening.settings import ScreeningSettings

ID_COLUMNS = ("person_id", "exam_id")
_OPTIONAL_IN_READY_ROUNDS = ("outcome", "competing", "count")
_STANDARD_COLUMNS = (*ID_COLUMNS, "age", "interval", *_OPTIONAL_IN_READY_ROUNDS)
_COLUMNS_OF_DATED_TABLE = {"diagnoses": ("person_id", "date", "type"), "deaths": ("person_id", "date")}
_THE_JOB = "a screening job"


@dataclass(frozen=True)
class ExamColumns:
    """The columns that were chosen in the table of exams, and in any dated diagnoses and deaths."""

    of_exams: ColumnMap
    of_dated_tables: Mapping[str, ColumnMap]
    available: frozenset[str]
    """The optional columns that the input has, and the columns that are derived from dates."""
    weight: WeightColumn | None
    """The column `weight`, if it was taken as a sampling weight."""
    notes: list[Note]

    @property
    def weighted(self) -> bool:
        """Whether the exams have sampling weights."""
        return self.weight is not None


def choose_columns(
    settings: ScreeningSettings,
    models: Sequence[RoundModel],
    formulas: Sequence[Formula],
    headers: Mapping[str, Header],
) -> ExamColumns:
    """Choose the columns, and raise if one is lacking. `headers` has that of `input` and each dated table."""
    column_map = ColumnMap(headers["input"], settings.input)
    dated_maps = {key: ColumnMap(headers[key], table, key) for key, table in settings.related_tables().items()}
    derived = _choose_dated_records(settings, column_map, dated_maps) if dated_maps else []

    formula_columns = columns_of(formulas, ())
    columns_by_user = {_THE_JOB: ["age", *formula_columns]}
    columns_by_user |= {f"the model {model.name}": model.needed_columns for model in models}
    columns_by_user["sampling"] = settings.sampling.columns if settings.sampling else []
    for needed_by, columns in columns_by_user.items():
        for column in columns:
            if column not in derived:
                column_map.choose(needed_by, (column,))

    optional = ID_COLUMNS if dated_maps else (*ID_COLUMNS, *_OPTIONAL_IN_READY_ROUNDS)
    present = [column for column in optional if column_map.has(column)]
    for column in present:
        column_map.choose(_THE_JOB, (column,))
    constant_ids = [column for column in ID_COLUMNS if column in settings.input.constants]
    if constant_ids:
        raise JobError(f"{listing(constant_ids)} cannot be a constant: leave it out.")
    weight = _choose_sampling_weight(settings, column_map, formula_columns)
    column_map.check_unused(_STANDARD_COLUMNS)

    notes = [note for of_table in (column_map, *dated_maps.values()) for note in of_table.notes]
    notes += _notes_on_unread_columns(settings, column_map, optional)
    return ExamColumns(column_map, dated_maps, frozenset([*derived, *present]), weight, notes)


def _choose_dated_records(
    settings: ScreeningSettings, column_map: ColumnMap, dated_maps: Mapping[str, ColumnMap]
) -> list[str]:
    """Choose the columns that rounds are derived from, and return the names of the derived columns."""
    for key, dated_map in dated_maps.items():
        for column in _COLUMNS_OF_DATED_TABLE[key]:
            dated_map.choose(_THE_JOB, (column,))
        dated_map.check_unused(())
    for column in ("person_id", "exam_date", "positive"):
        column_map.choose("a job with diagnoses", (column,))
    if column_map.has("capture_end") or settings.input.end_of_follow_up is None:
        column_map.choose("a job with diagnoses and no input.end_of_follow_up", ("capture_end",))

    derived = list(DERIVED_COLUMNS)
    if column_map.choose(_THE_JOB, ("age",), ("birth_date",)) == ("birth_date",):
        derived.append("age")
    overridden = [column for column in DERIVED_COLUMNS if column_map.has(column)]
    if overridden:
        template = "The input's {columns} was not read, but worked out from the dates."
        column_map.notes.append(Note("derived_from_dates", template, columns=listing(overridden)))
    return derived


def _choose_sampling_weight(
    settings: ScreeningSettings, column_map: ColumnMap, formula_columns: Sequence[str]
) -> WeightColumn | None:
    """Return the exams' weights, if any. Without `sampling` there are none, as `weight` may be body weight."""
    if settings.sampling is None:
        return None
    weight = WeightColumn(column_map, settings.input, settings.sampling)
    if not weight.is_used:
        return None
    if "weight" in formula_columns:
        raise JobError(
            "With `sampling`, the column weight is the sampling weight, so it cannot be a risk factor too. "
            "Rename the risk factor, as in input.columns: {body_weight: weight, weight: YOUR_COLUMN}."
        )
    return weight


def _notes_on_unread_columns(
    settings: ScreeningSettings, column_map: ColumnMap, optional: Sequence[str]
) -> list[Note]:
    notes = []
    near_misses = column_map.near_misses(optional)
    if near_misses:
        template = "The job does not read {columns}: rename or map any that it should."
        notes.append(Note("optional_column_misspelt", template, columns=listing(near_misses)))

    unused = [name for name in ("weight", "count") if column_map.has(name) and name not in column_map.chosen]
    if unused:
        template = "The column {columns} was not used."
        if "weight" in unused and settings.sampling is None:
            template += " If weight is a sampling weight, give `sampling`, as in sampling: {{design: survey}}."
        notes.append(Note("column_not_used", template, columns=listing(unused)))
    return notes
