"""Reads the ids of the `pedigrees` table, and tells a code for an unknown parent from a parent's id."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskspark.core.arrays import Ints, Mask
from riskspark.inputs import values
from riskspark.inputs.keys import loose_keys
from riskspark.inputs.people import PedigreeRows, People
from riskspark.inputs.relatives import NOBODY

_WORDS_FOR_NOBODY = (*values.MISSING_WORDS, "unknown", "none", "no", "false", "?", "-", "-1", "-9")
_LIKELY_NOBODY = r"^(0+|-9+|[-?.*]+|u|unk|nk|n/k|dk|n\.a\.|missing|not[ _]known)$"
"""These stand for nobody unless someone in the family has that id: some files count from 0, or use initials."""
_PERHAPS_NOBODY = r"^(9+[78]?|88+|77+|-[0-9]+)$"
"""These are usual codes for an unknown parent, but a parent who has no row may really have such an id."""


class Ids(NamedTuple):
    """The id columns of the `pedigrees` table, as codes that agree between them and sort as the texts do."""

    person: Ints
    father: Ints
    mother: Ints
    twin: Ints
    of_women: Ints
    """Each woman's own id in her family."""
    texts: pa.Array
    shares_doubtful_parent: Mask
    """Whether each relative has the same parent as another, one with no row and an id such as 999."""


def read_ids(joined: PedigreeRows, rows: People) -> Ids:
    """Turn the ids into codes, with `NOBODY` for an unknown one, and reject the `rows` that are in doubt."""
    blank = pa.nulls(len(joined.woman))
    columns = [joined.columns.get(name, blank) for name in ("person_id", "father_id", "mother_id", "twin_id")]
    columns.append(joined.own_ids)
    every_id = pa.concat_arrays([values.texts(column) for column in columns]).fill_null("")

    # Each distinct spelling is looked at once. Several, such as 2 and 2.0, may be one id.
    spellings = pc.dictionary_encode(every_id)
    keys = values.as_keys(spellings.dictionary)
    texts = pc.unique(keys).sort()
    is_nobody = pc.is_in(pc.utf8_lower(keys), pa.array(_WORDS_FOR_NOBODY)).to_numpy(zero_copy_only=False)
    code_of_spelling = np.where(is_nobody, NOBODY, pc.index_in(keys, texts).to_numpy()).astype(np.int64)
    codes = code_of_spelling[spellings.indices.to_numpy()]
    column_ends = np.cumsum([len(column) for column in columns])
    person, father, mother, twin, of_women = np.split(codes, column_ends[:-1])
    rows.reject(person == NOBODY, "person_id", "missing: give every relative an id")

    is_likely_nobody = pc.match_substring_regex(pc.utf8_lower(texts), _LIKELY_NOBODY).to_numpy(False)
    twin[is_likely_nobody[twin]] = NOBODY
    family = joined.woman * (len(texts) + 1)  # With an id's code added, it names one person of one family.
    loose = pc.dictionary_encode(loose_keys(texts)).indices.to_numpy()
    is_perhaps_nobody = pc.match_substring_regex(texts, _PERHAPS_NOBODY).to_numpy(False)
    shares_doubtful_parent = np.zeros(len(person), dtype=bool)
    for name, parent in (("father_id", father), ("mother_id", mother)):
        has_no_row = (parent != NOBODY) & ~_is_among(family + parent, family + person)
        parent[has_no_row & is_likely_nobody[parent]] = NOBODY
        has_no_row &= parent != NOBODY
        is_doubtful = has_no_row & is_perhaps_nobody[parent]
        shares_doubtful_parent[is_doubtful] |= _is_repeated((family + parent)[is_doubtful])
        if has_no_row.any() and not values.is_exact(joined.columns["person_id"]):
            is_misspelt = has_no_row & _is_among(family + loose[parent], family + loose[person])
            reason = "a relative has this id but for zeros or letter case: write them alike"
            rows.reject(is_misspelt, name, f"{reason}, or set pedigrees.exact_values: [person_id]")
    return Ids(person, father, mother, twin, of_women, texts, shares_doubtful_parent)


def note_doubtful_parents(women: People, joined: PedigreeRows, ids: Ids) -> None:
    """Count the women in whose family a possible code for an unknown parent makes relatives siblings."""
    remark = (
        "Relatives who share a parent with no row and an id such as 999 or 8888 were taken as siblings "
        "(if that is a code for an unknown parent, list it under pedigrees.missing)"
    )
    women.note(np.bincount(joined.woman[ids.shares_doubtful_parent], minlength=len(women)) > 0, remark)


def _is_repeated(keys: Ints) -> Mask:
    _, which, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return np.asarray(counts[which] > 1)


def _is_among(keys: Ints, others: Ints) -> Mask:
    ordered = np.sort(others)
    return np.asarray(ordered[np.searchsorted(ordered, keys).clip(max=len(ordered) - 1)] == keys)
