"""Finds the row of each relative's parents and twin, and rejects the families whose links cannot be true."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from riskspark.core.arrays import Ints, Mask
from riskspark.inputs.family_history import FamilyHistory
from riskspark.inputs.people import People
from riskspark.inputs.relatives import BREAST, FEMALE, MALE, NOBODY, OVARIAN, YES, Relatives, reject_families

MOST_RELATIVES = 2000
"""A woman with more people than this in her family is rejected."""

_IF_A_CODE = "if that is a code for an unknown parent, list it under pedigrees.missing"
_SEX_CODES = "; 1 is male and 2 female, unless pedigrees.values says otherwise"


@dataclass(frozen=True)
class Kinship:
    """The links between rows of `Relatives`. Identical twins all stand in the row of the first."""

    father_row: Ints
    """The father's row, or `NOBODY` if he is blank or has no row."""
    mother_row: Ints
    twin_row: Ints
    """The row of the first of a set of identical twins. For anyone else it is their own row."""


@dataclass(frozen=True)
class _Families:
    """The families of a batch, with a way to reject them."""

    women: People
    relatives: Relatives
    id_texts: pa.Array | None

    def reject(self, rows: Mask, column: str, reason: str) -> None:
        """Reject each woman who has any of these rows among her relatives, and show that relative's id."""
        if self.id_texts is None:
            return  # every family was made from answers, and is sound
        rows = rows & self.women.rejections.accepted[self.relatives.woman]
        if rows.any():
            ids = self.id_texts.take(pa.array(self.relatives.person[rows]))
            reject_families(self.women, self.relatives.woman[rows], column, reason, ids)


def id_span(relatives: Relatives) -> int:
    """Return the number of values that an id's code can take, `NOBODY` among them."""
    columns = (relatives.person, relatives.father, relatives.mother, relatives.twin)
    return int(max(column.max() for column in columns)) - NOBODY + 1


def link_relatives(women: People, history: FamilyHistory) -> Kinship:
    """Link the relatives, and reject a woman at the first fault in her family.

    The sex of each parent, and of the woman herself, is filled in where it was blank.
    """
    relatives = history.relatives
    families = _Families(women, relatives, history.id_texts)
    row = np.arange(len(relatives))

    is_too_large = np.bincount(relatives.woman)[relatives.woman] > MOST_RELATIVES
    reason = f"over {MOST_RELATIVES:,} people: leave out distant relatives"
    families.reject(is_too_large & relatives.is_her, "family_id", reason)

    # An id is unique only in its family, so a key joins it to the woman whose family that is.
    family_key = relatives.woman * id_span(relatives) - NOBODY
    person_key = family_key + relatives.person
    father_key = family_key + relatives.father
    mother_key = family_key + relatives.mother
    twin_key = family_key + relatives.twin

    first_with_id, father_row, mother_row = _find(person_key, np.stack([person_key, father_key, mother_key]))
    father_row[relatives.father == NOBODY] = NOBODY
    mother_row[relatives.mother == NOBODY] = NOBODY
    reason = "duplicate id in the family: keep one row for each relative"
    families.reject(first_with_id != row, "person_id", reason)

    is_father = np.isin(row, father_row)
    is_mother = np.isin(row, mother_row)
    is_male = relatives.sex == MALE
    is_female = relatives.sex == FEMALE
    families.reject(is_mother & is_male, "sex", f"a mother is male: check her sex, and mother_id{_SEX_CODES}")
    families.reject(
        is_father & is_female, "sex", f"a father is female: check his sex, and father_id{_SEX_CODES}"
    )
    mothers = mother_key[relatives.mother != NOBODY]
    father_is_a_mother = (relatives.father != NOBODY) & np.isin(father_key, mothers)
    reason = f"this person's father is also someone's mother: check both ids; {_IF_A_CODE}"
    families.reject(father_is_a_mother, "father_id", reason)
    families.reject(
        relatives.is_her & (is_male | is_father), "sex", f"a man: the model is for women{_SEX_CODES}"
    )
    relatives.sex[is_father] = MALE
    relatives.sex[is_mother | relatives.is_her] = FEMALE

    _check_unlisted_parents(families, father_row, mother_row)
    _check_cancers(families)

    twin_row = np.where(relatives.twin == NOBODY, row, _find(twin_key, twin_key))
    _check_twins(families, twin_row)
    for parent_row in (father_row, mother_row):
        has_row = parent_row != NOBODY
        parent_row[has_row] = twin_row[parent_row[has_row]]
    reason = "their own ancestor: check the parents' ids"
    families.reject(_in_a_cycle(father_row, mother_row), "person_id", reason)
    return Kinship(father_row, mother_row, twin_row)


def _check_unlisted_parents(families: _Families, father_row: Ints, mother_row: Ints) -> None:
    """Reject a parent without a row who is also the other parent's parent, as a code such as 999 would be."""
    relatives = families.relatives
    for column, parent, own_row, other_row in (
        ("father_id", relatives.father, father_row, mother_row),
        ("mother_id", relatives.mother, mother_row, father_row),
    ):
        is_unlisted = (parent != NOBODY) & (own_row == NOBODY)
        is_also_grandparent = (other_row != NOBODY) & (parent[other_row] == parent)
        reason = f"this parent has no row, and is a grandparent too: give the row, or {_IF_A_CODE}"
        families.reject(is_unlisted & is_also_grandparent, column, reason)


def _check_cancers(families: _Families) -> None:
    """Reject ovarian cancer in a man, and a woman who has had breast cancer herself."""
    relatives = families.relatives
    in_a_man = (relatives.affected[OVARIAN] == YES) & (relatives.sex == MALE)
    families.reject(in_a_man, "ovarian_cancer", "in a man: check his sex")
    she_is_affected = relatives.is_her & (relatives.affected[BREAST] == YES)
    reason = "she has had breast cancer by entry, and the model is for women who have not: leave her out"
    families.reject(she_is_affected, "breast_cancer", reason)


def _check_twins(families: _Families, twin_row: Ints) -> None:
    """Reject identical twins who differ in their parents or their sex."""
    relatives = families.relatives
    males = np.bincount(twin_row, relatives.sex == MALE, len(relatives))
    females = np.bincount(twin_row, relatives.sex == FEMALE, len(relatives))
    sexes_differ = (males[twin_row] > 0) & (females[twin_row] > 0)
    fathers_differ = relatives.father != relatives.father[twin_row]
    mothers_differ = relatives.mother != relatives.mother[twin_row]
    reason = "identical twins differ in sex or parents: check them"
    families.reject(sexes_differ | fathers_differ | mothers_differ, "twin_id", reason)


def _find(keys: Ints, wanted: Ints) -> Ints:
    """Return the first row that has each wanted key, or `NOBODY`."""
    order = np.argsort(keys, kind="stable")
    place = np.searchsorted(keys[order], wanted).clip(max=len(keys) - 1)
    candidate = order[place]
    return np.where(keys[candidate] == wanted, candidate, NOBODY)


def _in_a_cycle(father_row: Ints, mother_row: Ints) -> Mask:
    """Find those who are their own ancestors, or who link two who are.

    Whoever has no parent or no child among those who remain is dropped, until nobody more can be.
    """
    remaining = np.arange(len(father_row))
    while True:
        remains = np.zeros(len(father_row) + 1, dtype=bool)  # `NOBODY` indexes the extra last place
        remains[remaining] = True
        has_parent = remains[father_row[remaining]] | remains[mother_row[remaining]]

        is_parent = np.zeros_like(remains)
        is_parent[father_row[remaining]] = True
        is_parent[mother_row[remaining]] = True

        stays = has_parent & is_parent[remaining]
        if stays.all():
            return remains[:-1]
        remaining = remaining[stays]
