"""What is recorded of each woman's relatives: the input's columns, their codes, and the arrays that hold them.

`family_history.py` reads the records, `looking_back.py` takes them back to each woman's entry, `kinship.py`
checks the links between them, and `pedigrees.py` makes the graph that is peeled. "She" is always the woman of
the cohort whose risk is wanted.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from riskspark.core.arrays import Floats, Ints, Mask
from riskspark.inputs import values
from riskspark.inputs.people import People

CANCERS = ("breast", "ovarian")
BREAST, OVARIAN = range(2)
"""The places of the cancers in `CANCERS`, and on every axis of cancers."""
TESTED = ("brca1", "brca2")
"""The genes whose tests can be recorded."""

UNKNOWN = 0
"""The code for an unknown sex, an unknown yes or no, and no test."""
FEMALE = 1
MALE = 2
NO = 1
YES = 2
NEGATIVE = 1
POSITIVE = 2
TRUE_NEGATIVE = 3
"""A negative test can miss a variant. A true negative, for the family's known variant, cannot."""
NOBODY = -1
"""The code of a blank id, and the row of a relative who has none."""

YES_OR_NO: dict[object, int] = {
    "no": NO,
    "yes": YES,
    "unknown": UNKNOWN,
    0: NO,
    1: YES,
    "false": NO,
    "true": YES,
}

HISTORY_COLUMNS = ("age", "breast_cancer", "breast_cancer_age", "ovarian_cancer", "ovarian_cancer_age")
_GENETIC_COLUMNS = ("ashkenazi", "brca1_test", "brca2_test", "test_date")
_DATE_COLUMNS = ("birth_date", "birth_year", "breast_cancer_date", "ovarian_cancer_date")

REQUIRED = ("family_id", "person_id", "father_id", "mother_id", "sex")
"""The columns that the `pedigrees` table must have."""
OPTIONAL = (*HISTORY_COLUMNS, *_GENETIC_COLUMNS, "twin_id", *_DATE_COLUMNS)
"""The other columns of that table that are read."""

ASKED_ABOUT = ("mother", *(f"sister{number}" for number in range(1, 10)))
"""The relatives in a questionnaire. Each has the `HISTORY_COLUMNS` in the cohort, as in `mother_age`."""
COUNT_COLUMNS = ("affected_relatives", "N_Rels")
"""BCRAT's count of affected relatives. It is read only to say that it is not used."""
COHORT_COLUMNS = (
    *_GENETIC_COLUMNS,
    *COUNT_COLUMNS,
    "entry_date",
    "ovarian_cancer_age",
    *(f"{relative}_{name}" for relative in ASKED_ABOUT for name in HISTORY_COLUMNS),
)
"""The cohort's columns about family history, all of which are optional."""


@dataclass
class Relatives:
    """One row for each relative of each woman of a batch, herself among them.

    Rows are the last axis of every array. A family with several women in the cohort is repeated for each. Ids
    are integer codes or `NOBODY`. Dates are days since 1970. An unknown age or date is NaN.
    """

    woman: Ints
    """The position in the batch of the woman whose relative this is."""
    person: Ints
    father: Ints
    mother: Ints
    twin: Ints
    """Identical twins share this id."""
    is_her: Mask
    """Whether the row is the woman's own."""
    in_table: Mask
    """Whether the row is from the `pedigrees` table. Otherwise it is from her answers at entry."""
    sex: Ints
    ashkenazi: Ints
    born: Floats
    tests: Ints
    """The results of gene tests, as [gene, row]."""
    tested_on: Floats
    affected: Ints
    """`YES`, `NO` or `UNKNOWN`, as [cancer, row]."""
    onset: Floats
    """The age at diagnosis, as [cancer, row]."""
    diagnosed_on: Floats
    """The date of diagnosis, as [cancer, row]."""
    age: Floats
    """The age up to which `affected` holds, as [cancer, row]."""

    def __len__(self) -> int:
        return len(self.woman)

    def take(self, rows: Ints) -> "Relatives":
        """Return a copy of these rows, in this order."""
        return Relatives(**{name: column[..., rows] for name, column in vars(self).items()})

    @classmethod
    def concatenate(cls, parts: Sequence["Relatives"]) -> "Relatives":
        """Return the rows of all the parts, one part after another."""
        columns = {}
        for name in vars(parts[0]):
            columns[name] = np.concatenate([getattr(part, name) for part in parts], axis=-1)
        return cls(**columns)

    def note(self, women: People, rows: Mask, remark: str) -> None:
        """Count under this remark every woman who has any of these rows among her relatives."""
        women.note(np.bincount(self.woman[rows], minlength=len(women)) > 0, remark)


def read_days(people: People, name: str) -> Floats:
    """Read an optional column of dates as days since 1970, with NaN for a blank."""
    if not people.has(name):
        return np.full(len(people), np.nan)
    days, unreadable = values.days(people.raw_column(name))
    people.reject(unreadable, name, values.NOT_A_DATE)
    return days


def reject_families(women: People, woman: Ints, column: str, reason: str, shown: pa.Array) -> None:
    """Reject the women at the positions `woman` for faults in a column of the `pedigrees` table.

    `shown` has a text for each fault, such as the relative's id, which goes in `rejected.value`.
    """
    women.rejections.add_related(woman, f"pedigrees.{column}", reason, shown)
