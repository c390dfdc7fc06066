"""Reads each woman's relatives from the `pedigrees` table, or failing that from her own answers."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskspark.core.arrays import DAYS_PER_YEAR, Floats, Ints, Mask
from riskspark.inputs import values
from riskspark.inputs.failed_cells import reject_failed_cells
from riskspark.inputs.medical_history import (
    CancerHistory,
    GeneticRecord,
    read_cancer_history,
    read_diagnosis,
    read_genetic_record,
)
from riskspark.inputs.pedigree_ids import note_doubtful_parents, read_ids
from riskspark.inputs.pedigree_sex import note_doubtful_sex_codes, read_sex
from riskspark.inputs.people import PedigreeRows, People, Rejections
from riskspark.inputs.relatives import (
    ASKED_ABOUT,
    BREAST,
    COUNT_COLUMNS,
    FEMALE,
    HISTORY_COLUMNS,
    NOBODY,
    OVARIAN,
    POSITIVE,
    TESTED,
    UNKNOWN,
    YES,
    Relatives,
    read_days,
    reject_families,
)

_FIRST_YEAR_OF_DAYS = 1970
_UNKNOWN_COUNT = 99
"""BCRAT's code for an unknown number of affected relatives."""

_MOTHER_ID = ASKED_ABOUT.index("mother")
_HER_ID = len(ASKED_ABOUT)
"""In a family made from answers, a relative's id is her place in `ASKED_ABOUT`, and the woman comes last."""


class FamilyHistory(NamedTuple):
    """The relatives of a batch of women."""

    relatives: Relatives
    id_texts: pa.Array | None
    """The id in the `pedigrees` table that each code stands for, or None if the job has no such table."""


def read_family_history(women: People) -> FamilyHistory:
    """Read every woman's relatives, and reject her at the first value in her family that cannot be right."""
    parts = []
    id_texts = None
    has_pedigree = np.zeros(len(women), dtype=bool)
    if women.pedigrees is not None:
        in_table, id_texts = _from_table(women, women.pedigrees)
        has_pedigree[in_table.woman] = True
        parts.append(in_table)
    parts += _from_answers(women, has_pedigree)

    relatives = Relatives.concatenate(parts)
    # Sorting by id keeps the order of the table's rows from moving the last bit of a risk.
    relatives = relatives.take(np.lexsort((relatives.person, relatives.woman)))
    _add_her_own_answers(women, relatives)
    return FamilyHistory(relatives, id_texts)


def _from_table(women: People, joined: PedigreeRows) -> FamilyHistory:
    """Read the rows of the `pedigrees` table that were joined to this batch."""
    woman = joined.woman
    rows = People(joined.columns, Rejections(len(woman)), women.entry_age[woman])
    reason = "not as many fields as the header: quote any value that has a comma"
    rows.reject(joined.ragged, "person_id", reason)
    reject_failed_cells(joined.columns, rows.rejections)
    ids = read_ids(joined, rows)
    born = _read_birth(rows)
    sex = read_sex(rows)
    genetics = read_genetic_record(rows)
    cancers = read_cancer_history(rows, "", born)
    _reject_for_relatives(women, woman, rows.rejections, joined.columns)

    is_her = (ids.person == ids.of_women[woman]) & (ids.person != NOBODY)
    note_doubtful_sex_codes(women, joined, is_her)
    note_doubtful_parents(women, joined, ids)
    absent = np.setdiff1d(woman, woman[is_her])
    reason = "she is not in her family: give her row there the same id, or give it as pedigree_id"
    reject_families(women, absent, "person_id", reason, values.texts(joined.own_ids).take(absent))

    relatives = Relatives(
        woman=woman,
        person=ids.person,
        father=ids.father,
        mother=ids.mother,
        twin=ids.twin,
        is_her=is_her,
        in_table=np.ones(len(woman), dtype=bool),
        sex=sex,
        born=born,
        **genetics._asdict(),
        **cancers._asdict(),
    )
    return FamilyHistory(relatives, ids.texts)


def _read_birth(rows: People) -> Floats:
    """Return the day of birth, or failing that the middle of the year of birth."""
    born = read_days(rows, "birth_date")
    if not rows.has("birth_year"):
        return born
    year = rows.number("birth_year", low=1700, high=2300, missing=np.nan)
    middle_of_year = (year + 0.5 - _FIRST_YEAR_OF_DAYS) * DAYS_PER_YEAR
    return np.where(np.isnan(born), middle_of_year, born)


def _reject_for_relatives(
    women: People, woman: Ints, of_relatives: Rejections, columns: Mapping[str, pa.Array]
) -> None:
    """Reject each woman who has a rejected relative, and show the relative's id and value, as in `mum: 250`."""
    for number, (column, reason) in enumerate(of_relatives.faults):
        rows = np.flatnonzero(of_relatives.fault == number)
        names = ["person_id"]
        if column != "person_id" and column in columns:
            names.append(str(column))
        texts = [values.texts(columns[name].take(rows)).fill_null("") for name in names]
        reject_families(women, woman[rows], str(column), reason, pc.binary_join_element_wise(*texts, ": "))


def _from_answers(women: People, has_pedigree: Mask) -> list[Relatives]:
    """Make a family for each woman without a pedigree: herself, and the mother and sisters that she reports.

    The sisters are full sisters. Their father has no row.
    """
    undated = np.full(len(women), np.nan)
    no_columns = People({}, women.rejections, women.entry_age)
    untested = read_genetic_record(no_columns)

    parts = []
    answered = np.zeros(len(women), dtype=bool)
    for person, relative in enumerate(ASKED_ABOUT):
        if any(women.has(f"{relative}_{name}") for name in HISTORY_COLUMNS):
            cancers = read_cancer_history(women, f"{relative}_", undated)
            tells = (cancers.affected == YES).any(axis=0) | ~np.isnan(cancers.age[BREAST])
            answered |= tells
            parts.append(_one_member(person, untested, cancers, tells & ~has_pedigree))
    unknown_history = read_cancer_history(no_columns, "", undated)
    parts.append(_one_member(_HER_ID, untested, unknown_history, ~has_pedigree))

    no_history = ~has_pedigree & ~answered
    women.note(answered & has_pedigree, "Answers about mother and sisters gave way to a pedigree")
    women.note(no_history, "With no pedigree, the family history was taken as unknown")
    for column in filter(women.has, COUNT_COLUMNS):
        count = women.number(column, missing=0, words={"none": 0, "2+": 2, "unknown": 0})
        has_affected = (count > 0) & (count != _UNKNOWN_COUNT)
        women.note(no_history & has_affected, f"{column} was not used by a model that needs their ages")
    return parts


def _one_member(person: int, genetics: GeneticRecord, cancers: CancerHistory, exists: Mask) -> Relatives:
    """Return the row of one member of a family made from answers, for each woman for whom she `exists`."""
    count = len(exists)
    for_everyone = Relatives(
        woman=np.arange(count),
        person=np.full(count, person),
        father=np.full(count, NOBODY),
        mother=np.full(count, NOBODY if person == _MOTHER_ID else _MOTHER_ID),
        twin=np.full(count, NOBODY),
        is_her=np.full(count, person == _HER_ID),
        in_table=np.zeros(count, dtype=bool),
        sex=np.full(count, FEMALE),
        born=np.full(count, np.nan),
        **genetics._asdict(),
        **cancers._asdict(),
    )
    return for_everyone.take(np.flatnonzero(exists))


def _add_her_own_answers(women: People, relatives: Relatives) -> None:
    """Add to each woman's own row what the cohort says of her tests, her descent and her ovarian cancer."""
    her_row = np.flatnonzero(relatives.is_her)
    woman = relatives.woman[her_row]

    answers = read_genetic_record(women)
    for locus, gene in enumerate(TESTED):
        in_cohort = answers.tests[locus, woman]
        in_pedigree = relatives.tests[locus, her_row]
        in_both = (in_cohort != UNKNOWN) & (in_pedigree != UNKNOWN)
        disagree = in_both & ((in_cohort == POSITIVE) != (in_pedigree == POSITIVE))
        is_contradicted = np.isin(np.arange(len(women)), woman[disagree])
        women.reject(is_contradicted, f"{gene}_test", "her pedigree says otherwise: correct one")
        relatives.tests[locus, her_row] = np.where(in_cohort != UNKNOWN, in_cohort, in_pedigree)
    ashkenazi = answers.ashkenazi[woman]
    relatives.ashkenazi[her_row] = np.where(ashkenazi != UNKNOWN, ashkenazi, relatives.ashkenazi[her_row])
    relatives.tested_on[her_row] = np.fmax(answers.tested_on[woman], relatives.tested_on[her_row])

    # The codes rise from unknown to no to yes, and the higher of the two stands.
    undated = np.full(len(women), np.nan)
    ovarian = read_diagnosis(women, "", "ovarian", day=undated, born=undated)
    says_more = ovarian.affected[woman] > relatives.affected[OVARIAN, her_row]
    relatives.affected[OVARIAN, her_row[says_more]] = ovarian.affected[woman[says_more]]
    relatives.onset[OVARIAN, her_row[says_more]] = ovarian.onset[woman[says_more]]
