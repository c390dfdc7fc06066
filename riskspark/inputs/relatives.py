"""What is known of each woman's relatives at her entry, from the `pedigrees` table or her own answers."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskspark.arrays import DAYS_PER_YEAR, OLDEST_AGE, Floats, Ints, Mask
from riskspark.inputs import values
from riskspark.inputs.people import People, Rejections

CANCERS, TESTED = ("breast", "ovarian"), ("brca1", "brca2")
UNKNOWN, FEMALE, MALE = range(3)
NO, YES = 1, 2
NEGATIVE, POSITIVE, TRUE_NEGATIVE = 1, 2, 3
"""Sex, a yes or no, and a test's result. In each, 0 is unknown."""

REQUIRED = ("family_id", "person_id", "father_id", "mother_id", "sex")
_HISTORY = ("age", *(f"{cancer}_cancer{part}" for cancer in CANCERS for part in ("", "_age")))
_OWN = ("ashkenazi", *(f"{gene}_test" for gene in TESTED))
OPTIONAL = (
    *_HISTORY,
    *_OWN,
    "twin_id",
    "birth_date",
    "birth_year",
    "test_date",
    *(f"{c}_cancer_date" for c in CANCERS),
)
ASKED_ABOUT = ("mother", *(f"sister{k}" for k in range(1, 10)))
COHORT_COLUMNS = (
    *_OWN,
    *("ovarian_cancer_age", "affected_relatives"),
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
_SEXES: dict[object, int] = {
    "female": FEMALE,
    "male": MALE,
    "unknown": UNKNOWN,
    "f": FEMALE,
    "m": MALE,
    2: FEMALE,
    1: MALE,
}
_RESULTS: dict[object, int] = {
    "negative": NEGATIVE,
    "positive": POSITIVE,
    "true_negative": TRUE_NEGATIVE,
    "untested": 0,
}
_BLANK = 3


@dataclass(frozen=True)
class Joined:
    """A batch's rows of the `pedigrees` table, under our names, with a family's repeated for each member."""

    columns: Mapping[str, pa.Array]
    woman: Ints
    ragged: Mask
    own_ids: pa.Array
    """Each woman's id in her family."""
    entry_day: Floats
    """NaN where the cohort has no date."""
    validating: bool


@dataclass
class Relatives:
    """One row for each relative of each woman, herself among them. Ids are codes, and -1 is none."""

    woman: Ints
    person: Ints
    father: Ints
    mother: Ints
    twin: Ints
    is_her: Mask
    sex: Ints
    ashkenazi: Ints
    tests: Ints
    """[gene, row]"""
    affected: Ints
    """[cancer, row]"""
    onset: Floats
    age: Floats
    """Up to which `affected` holds. It and `onset` are [cancer, row], and NaN where unknown."""
    names: pa.Array | None = field(default=None)
    """For the codes of those from the table."""

    @classmethod
    def joined(cls, parts: list["Relatives"]) -> "Relatives":
        arrays = {
            name: np.concatenate([vars(part)[name] for part in parts], axis=-1)
            for name in vars(parts[0])
            if name != "names"
        }
        return cls(**arrays, names=parts[0].names)


def _history(
    people: People, prefix: str, implied: Mapping[str, Floats] | None = None
) -> tuple[Ints, Floats, Floats]:
    """Whether affected, the age at onset, and the age reached. A cancer with no column is unknown."""

    def age_in(name: str) -> Floats:
        if not people.has(prefix + name):
            return np.full(len(people), np.nan)
        age = people.number(prefix + name, low=0, high=OLDEST_AGE, missing=np.nan, words={"unknown": -1.0})
        if name != "age":
            people.reject(age == 0, prefix + name, "not an age at diagnosis: leave it blank if there was none")
        return age

    reached, affected, onsets = age_in("age"), [], []
    for cancer in CANCERS:
        flag, onset = f"{prefix}{cancer}_cancer", age_in(f"{cancer}_cancer_age")
        if implied and cancer in implied:
            onset = np.where(
                implied[cancer] > 0, implied[cancer], np.where(np.isnan(onset), implied[cancer], onset)
            )
        said = (
            people.category(flag, YES_OR_NO, missing=_BLANK)
            if people.has(flag)
            else np.full(len(people), _BLANK)
        )
        people.reject(
            (said == NO) & ~np.isnan(onset), flag, "it says no, beside a diagnosis: correct one of them"
        )
        people.reject(
            (reached >= 0) & (onset > reached + 1),
            prefix + "age",
            f"below the age at {cancer} cancer: check both",
        )
        asked = people.has(flag) or people.has(f"{flag}_age") or cancer in (implied or ())
        affected.append(
            np.where(~np.isnan(onset), YES, np.where(said == _BLANK, NO if asked else UNKNOWN, said))
        )
        onsets.append(np.where(onset < 0, np.nan, onset))
    reached = np.fmax.reduce([np.where(reached < 0, np.nan, reached), *onsets])
    return np.array(affected), np.array(onsets), np.array([reached] * len(CANCERS))


def _own_answers(people: People) -> tuple[Ints, Ints]:
    def coded(name: str, levels: Mapping[object, int]) -> Ints:
        return (
            people.category(name, levels, missing=0)
            if people.has(name)
            else np.zeros(len(people), dtype=np.int64)
        )

    return coded("ashkenazi", YES_OR_NO), np.array([coded(f"{gene}_test", _RESULTS) for gene in TESTED])


def _codes(*columns: pa.Array) -> tuple[list[Ints], pa.Array]:
    """Ids as codes that agree between the columns. A blank is -1."""
    texts = pc.utf8_trim_whitespace(
        pa.concat_arrays([values.texts(column) for column in columns]).fill_null("")
    )
    encoded = pc.dictionary_encode(texts)
    none = pc.is_in(pc.utf8_lower(encoded.dictionary), pa.array(values.MISSING_WORDS))
    codes = np.where(none.to_numpy(zero_copy_only=False), -1, np.arange(len(none)))[encoded.indices.to_numpy()]
    return np.split(codes, np.cumsum([len(column) for column in columns])[:-1]), encoded.dictionary


class _Table:
    """Reads the joined rows. The first fault in a woman's family rejects her."""

    def __init__(self, women: People, joined: Joined) -> None:
        self._women, self._joined = women, joined
        self._faults = Rejections(len(joined.woman))
        self._rows = People(joined.columns, self._faults, women.entry_age[joined.woman])

    def _day(self, name: str) -> Floats:
        if not self._rows.has(name):
            return np.full(len(self._rows), np.nan)
        days, unreadable = values.days(self._joined.columns[name])
        self._rows.reject(unreadable, name, "not a date: write year-month-day, as in 2015-03-28")
        return days

    def _note(self, rows: Mask, remark: str) -> None:
        self._women.note(np.bincount(self._joined.woman[rows], minlength=len(self._women)) > 0, remark)

    def read(self) -> Relatives:
        rows, joined = self._rows, self._joined
        rows.reject(
            joined.ragged, "person_id", "not as many fields as the header: quote any value that has a comma"
        )
        ids = [joined.columns[name] for name in ("person_id", "father_id", "mother_id")]
        twins = joined.columns.get("twin_id", pa.nulls(len(rows), pa.string()))
        (person, father, mother, twin, own), names = _codes(*ids, twins, joined.own_ids)
        rows.reject(person < 0, "person_id", "missing: give every relative an id")
        zero = pc.index(names, "0").as_py()  # most files write it for no parent; some count their ids from it
        is_nobody = ~np.isin(joined.woman, joined.woman[person == zero])
        father[(father == zero) & is_nobody] = mother[(mother == zero) & is_nobody] = twin[twin == zero] = -1
        born = self._day("birth_date")
        if rows.has("birth_year"):
            year = rows.number("birth_year", low=1700, high=2300, missing=np.nan)
            born = np.where(np.isnan(born), (year + 0.5 - 1970) * DAYS_PER_YEAR, born)
        days = {cancer: self._day(name) for cancer in CANCERS if rows.has(name := f"{cancer}_cancer_date")}
        for cancer, day in days.items():
            rows.reject(day <= born, f"{cancer}_cancer_date", "not after her birth: check both")
        implied = {
            c: np.where(np.isnan(day - born), 0 * day - 1, (day - born) / DAYS_PER_YEAR)
            for c, day in days.items()
        }
        sex, (ashkenazi, tests) = rows.category("sex", _SEXES, missing=UNKNOWN), _own_answers(rows)
        is_her = (person == own[joined.woman]) & (person >= 0)
        found = Relatives(
            joined.woman,
            person,
            father,
            mother,
            twin,
            is_her,
            sex,
            ashkenazi,
            tests,
            *_history(rows, "", implied),
            names,
        )
        self._as_at_entry(found, born, days, self._day("test_date"))
        for index, (column, reason) in enumerate(self._faults.faults):
            at = np.flatnonzero(self._faults.fault == index)
            said = [
                values.texts(joined.columns[name].take(at)).fill_null("")
                for name in dict.fromkeys(("person_id", str(column)))
                if name in joined.columns
            ]
            reject_families(
                self._women, joined.woman[at], str(column), reason, pc.binary_join_element_wise(*said, ": ")
            )
        return found

    def _as_at_entry(self, found: Relatives, born: Floats, days: Mapping[str, Floats], tested: Floats) -> None:
        """Takes back what happened after her entry, as far as dates tell."""
        joined, her = self._joined, found.is_her
        entry = joined.entry_day.copy()
        if joined.validating:
            by_her_birth = np.full(len(entry), np.nan)
            by_her_birth[joined.woman[her]] = born[her] + self._rows.entry_age[her] * DAYS_PER_YEAR
            entry = np.where(np.isnan(entry), by_her_birth, entry)
        entry = entry[joined.woman]
        then = np.where(her, self._rows.entry_age, (entry - born) / DAYS_PER_YEAR)
        undated = np.zeros(len(her), dtype=bool)
        for k, cancer in enumerate(CANCERS):
            onset, affected, day = found.onset[k], found.affected[k] == YES, days.get(cancer, np.nan * entry)
            whole, dated = onset == np.floor(onset), ~np.isnan(day - entry)
            # An age in whole years leaves the order open. Validation takes mid-year, and for her own breast
            # cancer believes the cohort that she was at risk; scoring keeps what may have happened by then.
            ahead = np.where(her & (cancer == "breast"), 1.0, 0.5) * whole if joined.validating else -1.0 * ~her
            later = affected & np.where(dated, day > entry, onset + ahead > then)
            unsure = (
                affected
                & ~dated
                & np.isnan(onset)
                & np.where(her, True, found.age[k] > then + 1)
                & joined.validating
            )
            reached = np.where(later & np.isnan(then), onset - (day - entry) / DAYS_PER_YEAR, found.age[k])
            found.age[k] = np.where(her | (reached > then), then, reached).clip(0)
            found.affected[k] = np.where(later, NO, np.where(unsure, UNKNOWN, found.affected[k]))
            onset[later] = np.nan
            self._note(later & ~her, "A relative's diagnosis after entry was left out")
            self._note(unsure, "A diagnosis of unknown date, which may be after entry, was left out")
            undated |= affected & ~her & ~dated & np.isnan(then)
        found.tests[:, tested > entry] = UNKNOWN
        if joined.validating:
            self._note(undated, "A relative's diagnosis had no date, and was taken as known at entry")
            self._note(
                found.tests.any(axis=0) & np.isnan(tested - entry),
                "A gene test had no date, and was taken as known at entry",
            )


def reject_families(women: People, woman: Ints, column: str, reason: str, said: pa.Array) -> None:
    """`said` shows the fault in each of these women's rows. The one that sorts first is reported."""
    first = pa.table({"woman": woman, "said": said}).group_by("woman").aggregate([("said", "min")])
    at = np.full(len(women), -1)
    at[first["woman"].to_numpy()] = np.arange(len(first))
    shown = first["said_min"].combine_chunks().take(pa.array(at, mask=at < 0))
    women._rejections.add(at >= 0, f"pedigrees.{column}", reason, shown)


def _from_answers(women: People, without: Mask) -> list[Relatives]:
    """Herself, her mother and her full sisters. Person k is the k-th asked about; the father has no row."""
    her = np.full((len(CANCERS), len(women)), np.nan)
    histories: dict[int, tuple[Ints, Floats, Floats]] = {
        len(ASKED_ABOUT): (np.zeros(her.shape, dtype=np.int64), her, her)
    }
    for person, relative in enumerate(ASKED_ABOUT):
        if any(women.has(f"{relative}_{name}") for name in _HISTORY):
            histories[person] = _history(women, f"{relative}_")
    parts, answered = [], np.zeros(len(women), dtype=bool)
    for person, (affected, onset, age) in histories.items():
        is_her, says = person == len(ASKED_ABOUT), (affected == YES).any(axis=0) | ~np.isnan(age[0])
        answered |= says
        woman = np.flatnonzero(without & (says | is_her))
        same = [
            np.full(len(woman), code)
            for code in (person, -1, -1 if person == 0 else 0, -1, is_her, FEMALE, UNKNOWN)
        ]
        tests = np.zeros((len(TESTED), len(woman)), dtype=np.int64)
        parts.append(Relatives(woman, *same, tests, affected[:, woman], onset[:, woman], age[:, woman]))  # type: ignore[call-arg]
    women.note(answered & ~without, "Answers about mother and sisters gave way to a pedigree")
    women.note(without & ~answered, "With no pedigree, the family history was taken as unknown")
    if women.has("affected_relatives"):
        some = women.number("affected_relatives", missing=0, words={"none": 0, "2+": 2, "unknown": 0})
        women.note(
            without & ~answered & (some > 0) & (some != 99),
            "affected_relatives was not used by a model that needs their ages",
        )
    return parts


def read_relatives(women: People) -> Relatives:
    parts, has_rows = [], np.zeros(len(women), dtype=bool)
    if (joined := women._pedigrees) is not None:
        parts.append(_Table(women, joined).read())
        has_rows[joined.woman] = True
        listed = np.bincount(joined.woman[parts[0].is_her], minlength=len(women)) > 0
        reason = "she is not in her family: give her row there the same id, or give it as pedigree_id"
        women._rejections.add(has_rows & ~listed, "pedigrees.person_id", reason, values.texts(joined.own_ids))
    found = Relatives.joined(parts + _from_answers(women, ~has_rows))

    her = np.flatnonzero(found.is_her)
    woman, (ashkenazi, tests) = found.woman[her], _own_answers(women)
    for gene, own, listed in zip(TESTED, tests[:, woman], found.tests[:, her], strict=True):
        differ = (own > 0) & (listed > 0) & ((own == POSITIVE) != (listed == POSITIVE))
        women.reject(
            np.bincount(woman[differ], minlength=len(women)) > 0,
            f"{gene}_test",
            "her pedigree says otherwise: correct one",
        )
    found.tests[:, her] = np.where(tests[:, woman] > 0, tests[:, woman], found.tests[:, her])
    found.ashkenazi[her] = np.where(ashkenazi[woman] > 0, ashkenazi[woman], found.ashkenazi[her])
    if women.has("ovarian_cancer_age"):
        onset = women.number("ovarian_cancer_age", low=1, high=OLDEST_AGE, missing=np.nan)[woman]
        before, unsaid = onset <= women.entry_age[woman], found.affected[1, her] == UNKNOWN
        found.affected[1, her[unsaid]], found.age[1, her] = NO, women.entry_age[woman]
        found.affected[1, her[before]], found.onset[1, her[before]] = YES, onset[before]
    return found
