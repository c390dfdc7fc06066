"""What is recorded of each woman's relatives, in the `pedigrees` table or in her own answers."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskspark.core.arrays import DAYS_PER_YEAR, OLDEST_AGE, Floats, Ints, Mask
from riskspark.inputs import values
from riskspark.inputs.people import Joined, People, Rejections

CANCERS, TESTED = ("breast", "ovarian"), ("brca1", "brca2")
UNKNOWN, FEMALE, MALE = range(3)
NO, YES = 1, 2
NEGATIVE, POSITIVE, TRUE_NEGATIVE = 1, 2, 3
"""Sex, a yes or no, and a test's result. In each, 0 is unknown."""

REQUIRED = ("family_id", "person_id", "father_id", "mother_id", "sex")
_HISTORY = ("age", *(f"{cancer}_cancer{part}" for cancer in CANCERS for part in ("", "_age")))
_OWN = ("ashkenazi", *(f"{gene}_test" for gene in TESTED), "test_date")
OPTIONAL = (*_HISTORY, *_OWN, "twin_id", "birth_date", "birth_year", *(f"{c}_cancer_date" for c in CANCERS))
ASKED_ABOUT = ("mother", *(f"sister{k}" for k in range(1, 10)))
_COUNTS = ("affected_relatives", "N_Rels")
COHORT_COLUMNS = (
    *(*_OWN, *_COUNTS, "entry_date", "ovarian_cancer_age"),
    *(f"{relative}_{name}" for relative in ASKED_ABOUT for name in _HISTORY),
)

YES_OR_NO: dict[object, int] = {
    "no": NO,
    "yes": YES,
    "unknown": UNKNOWN,
    0: NO,
    1: YES,
    "false": NO,
    "true": YES,
}
_SEXES: dict[object, int] = {"female": FEMALE, "male": MALE, "unknown": UNKNOWN, "f": FEMALE, "m": MALE}
_SEXES |= {2: FEMALE, 1: MALE, 0: UNKNOWN}
_RESULTS: dict[object, int] = {
    "negative": NEGATIVE,
    "positive": POSITIVE,
    "true_negative": TRUE_NEGATIVE,
    "untested": 0,
}
_NOBODY = (*values.MISSING_WORDS, "unknown", "none", "no", "false", "?", "-", "-1", "-9")
_YOUNGEST = {"breast": 10, "ovarian": 2}
_BLANK, _AGE_UNKNOWN = 3, -1.0


@dataclass
class Relatives:
    """One row for each relative of each woman, herself among them. Ids are codes, and -1 is none.

    Ages and days are NaN where unknown.
    """

    woman: Ints
    person: Ints
    father: Ints
    mother: Ints
    twin: Ints
    is_her: Mask
    in_table: Mask
    """Otherwise the row is from her answers, which are as at entry."""
    sex: Ints
    ashkenazi: Ints
    born: Floats
    tests: Ints
    """[gene, row]"""
    tested_on: Floats
    affected: Ints
    """This and the next three are [cancer, row]."""
    onset: Floats
    diagnosed_on: Floats
    age: Floats
    """Up to which `affected` holds."""

    def note(self, women: People, rows: Mask, remark: str) -> None:
        women.note(np.bincount(self.woman[rows], minlength=len(women)) > 0, remark)


def read_days(people: People, name: str) -> Floats:
    if not people.has(name):
        return np.full(len(people), np.nan)
    days, unreadable = values.days(people.raw_column(name))
    people.reject(unreadable, name, values.NOT_A_DATE)
    return days


def _age(people: People, name: str) -> Floats:
    if not people.has(name):
        return np.full(len(people), np.nan)
    return people.number(name, low=0, high=OLDEST_AGE, missing=np.nan, words={"unknown": _AGE_UNKNOWN})


def _cancer(people: People, prefix: str, cancer: str, day: Floats, born: Floats) -> tuple[Ints, Floats]:
    """Whether affected, and the age at onset. A cancer that has no column is unknown."""
    flag, by_dates = f"{prefix}{cancer}_cancer", (day - born) / DAYS_PER_YEAR
    onset = _age(people, f"{flag}_age")
    people.reject(
        (onset >= 0) & (onset < _YOUNGEST[cancer]),
        f"{flag}_age",
        "not an age at diagnosis: leave it blank if there was none",
    )
    people.reject(by_dates <= 0, f"{flag}_date", "not after her birth: check both")
    people.reject(
        (onset > 0) & (np.abs(onset - by_dates) > 2),
        f"{flag}_age",
        "not the age that the dates give: check them",
    )
    onset = np.where(by_dates > 0, by_dates, np.where(np.isnan(onset) & ~np.isnan(day), _AGE_UNKNOWN, onset))
    said = (
        people.category(flag, YES_OR_NO, missing=_BLANK) if people.has(flag) else np.full(len(people), _BLANK)
    )
    dated = (onset > 0) | ~np.isnan(day)
    people.reject((said == NO) & dated, flag, "it says no, beside a diagnosis: correct one of them")
    asked = any(people.has(flag + part) for part in ("", "_age", "_date"))
    otherwise = np.where(onset == _AGE_UNKNOWN, YES, NO if asked else UNKNOWN)
    return np.where(dated, YES, np.where(said == _BLANK, otherwise, said)), np.where(onset > 0, onset, np.nan)


def _history(people: People, prefix: str, born: Floats) -> dict[str, Any]:
    days = np.array([read_days(people, f"{prefix}{cancer}_cancer_date") for cancer in CANCERS])
    affected, onset = map(
        np.array,
        zip(*(_cancer(people, prefix, *pair, born) for pair in zip(CANCERS, days, strict=True)), strict=True),
    )
    reached = _age(people, f"{prefix}age")
    reached[reached < 0] = np.nan
    people.reject((onset > reached + 1).any(axis=0), f"{prefix}age", "below the age at a cancer: check both")
    age = np.array([np.fmax.reduce([reached, *onset])] * len(CANCERS))
    return {"born": born, "affected": affected, "onset": onset, "diagnosed_on": days, "age": age}


def _own_answers(people: People) -> dict[str, Any]:
    def coded(name: str, levels: Mapping[object, int]) -> Ints:
        return (
            people.category(name, levels, missing=0)
            if people.has(name)
            else np.zeros(len(people), dtype=np.int64)
        )

    tests = np.array([coded(f"{gene}_test", _RESULTS) for gene in TESTED])
    return {
        "ashkenazi": coded("ashkenazi", YES_OR_NO),
        "tests": tests,
        "tested_on": read_days(people, "test_date"),
    }


def _codes(*columns: pa.Array) -> tuple[list[Ints], pa.Array]:
    """Ids as codes that agree between the columns and sort as the ids do, and the ids. Nobody is -1."""
    encoded = pc.dictionary_encode(pa.concat_arrays([values.texts(column) for column in columns]).fill_null(""))
    keys = values.as_keys(encoded.dictionary)
    names = pc.unique(keys).sort()
    nobody = pc.is_in(pc.utf8_lower(keys), pa.array(_NOBODY)).to_numpy(zero_copy_only=False)
    codes = np.where(nobody, -1, pc.index_in(keys, names).to_numpy()).astype(np.int64)[
        encoded.indices.to_numpy()
    ]
    return np.split(codes, np.cumsum([len(column) for column in columns])[:-1]), names


def reject_families(women: People, woman: Ints, column: str, reason: str, said: pa.Array) -> None:
    women.rejections.add_related(woman, f"pedigrees.{column}", reason, said)


def _from_table(women: People, joined: Joined) -> tuple[Relatives, pa.Array]:
    """The first fault in a woman's family rejects her."""
    woman, columns, faults = joined.woman, joined.columns, Rejections(len(joined.woman))
    rows = People(columns, faults, women.entry_age[woman])
    rows.reject(
        joined.ragged, "person_id", "not as many fields as the header: quote any value that has a comma"
    )
    ids = [columns.get(f"{whose}_id", pa.nulls(len(rows))) for whose in ("person", "father", "mother", "twin")]
    (person, father, mother, twin, own), names = _codes(*ids, joined.own_ids)
    rows.reject(person < 0, "person_id", "missing: give every relative an id")
    zero = pc.index(names, "0").as_py()  # most files write it for no parent; some count their ids from it
    is_nobody = ~np.isin(woman, woman[person == zero])
    father[(father == zero) & is_nobody] = mother[(mother == zero) & is_nobody] = twin[twin == zero] = -1
    born = read_days(rows, "birth_date")
    if rows.has("birth_year"):
        year = rows.number("birth_year", low=1700, high=2300, missing=np.nan)
        born = np.where(np.isnan(born), (year + 0.5 - 1970) * DAYS_PER_YEAR, born)
    is_her, sex = (person == own[woman]) & (person >= 0), rows.category("sex", _SEXES, missing=UNKNOWN)
    recorded = _own_answers(rows) | _history(rows, "", born)
    for index, (column, reason) in enumerate(faults.faults):
        at, shown = np.flatnonzero(faults.fault == index), dict.fromkeys(("person_id", str(column)))
        said = [values.texts(columns[name].take(at)).fill_null("") for name in shown if name in columns]
        reject_families(women, woman[at], str(column), reason, pc.binary_join_element_wise(*said, ": "))
    absent = np.setdiff1d(woman, woman[is_her])
    reason = "she is not in her family: give her row there the same id, or give it as pedigree_id"
    reject_families(women, absent, "person_id", reason, values.texts(joined.own_ids).take(absent))
    return Relatives(woman, person, father, mother, twin, is_her, woman >= 0, sex, **recorded), names


def _from_answers(women: People, without: Mask) -> list[Relatives]:
    """Herself, her mother and her full sisters. Person k is the k-th asked about; the father has no row."""
    parts, answered = [], np.zeros(len(women), dtype=bool)
    nobody, undated = People({}, women.rejections, women.entry_age), np.full(len(women), np.nan)
    for person, relative in enumerate([*ASKED_ABOUT, "her"]):
        if relative == "her" or any(women.has(f"{relative}_{name}") for name in _HISTORY):
            recorded = _own_answers(nobody) | _history(women, f"{relative}_", undated)
            says = (recorded["affected"] == YES).any(axis=0) | ~np.isnan(recorded["age"][0])
            answered, woman = answered | says, np.flatnonzero(without & (says | (relative == "her")))
            links = {"person": person, "father": -1, "mother": 0 if person else -1, "twin": -1, "sex": FEMALE}
            links |= {"is_her": relative == "her", "in_table": False}
            same = {name: np.full(len(woman), value) for name, value in links.items()}
            parts.append(
                Relatives(woman, **same, **{name: each[..., woman] for name, each in recorded.items()})
            )
    women.note(answered & ~without, "Answers about mother and sisters gave way to a pedigree")
    women.note(without & ~answered, "With no pedigree, the family history was taken as unknown")
    for column in filter(women.has, _COUNTS):
        some = women.number(column, missing=0, words={"none": 0, "2+": 2, "unknown": 0})
        women.note(
            without & ~answered & (some > 0) & (some != 99),
            f"{column} was not used by a model that needs their ages",
        )
    return parts


def _add_her_own(women: People, found: Relatives) -> None:
    """What the cohort says of her, beside her row in the pedigree."""
    her = np.flatnonzero(found.is_her)
    woman = found.woman[her]
    own = {name: each[..., woman] for name, each in _own_answers(women).items()}
    for gene, said, listed in zip(TESTED, own["tests"], found.tests[:, her], strict=True):
        differ = (said > 0) & (listed > 0) & ((said == POSITIVE) != (listed == POSITIVE))
        women.reject(
            np.isin(np.arange(len(women)), woman[differ]),
            f"{gene}_test",
            "her pedigree says otherwise: correct one",
        )
    found.tests[:, her] = np.where(own["tests"] > 0, own["tests"], found.tests[:, her])
    found.ashkenazi[her] = np.where(own["ashkenazi"] > 0, own["ashkenazi"], found.ashkenazi[her])
    found.tested_on[her] = np.fmax(own["tested_on"], found.tested_on[her])
    undated = np.full(len(women), np.nan)
    affected, onset = (each[woman] for each in _cancer(women, "", "ovarian", undated, undated))
    adds = affected > found.affected[1, her]
    found.affected[1, her[adds]], found.onset[1, her[adds]] = affected[adds], onset[adds]


def read_relatives(women: People) -> tuple[Relatives, pa.Array | None]:
    """Also the ids that the table's codes stand for."""
    table, names = _from_table(women, women.pedigrees) if women.pedigrees else (None, None)
    without = ~np.isin(np.arange(len(women)), table.woman if table else [])
    parts = [*filter(None, [table]), *_from_answers(women, without)]
    whole = {name: np.concatenate([vars(part)[name] for part in parts], axis=-1) for name in vars(parts[0])}
    order = np.lexsort((whole["person"], whole["woman"]))  # so that the table's order cannot move the last bit
    found = Relatives(**{name: column[..., order] for name, column in whole.items()})
    _add_her_own(women, found)
    return found, names
