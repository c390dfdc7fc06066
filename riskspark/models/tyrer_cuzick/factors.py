"""The classic risk factors: Brentnall & Cuzick's Table 1 and 2.3.2. A blank is the population's risk."""

from collections.abc import Mapping

import numpy as np

from riskspark.core.arrays import Floats, Ints
from riskspark.inputs.people import People
from riskspark.inputs.relatives import YES, YES_OR_NO
from riskspark.models.bcrat import answers
from riskspark.models.bcrat.answers import NO_BIRTHS, UNKNOWN

_NCI = {
    name: answers.COLUMNS[name]
    for name in ("age_menarche", "age_first_birth", "biopsies", "atypical_hyperplasia")
}
"""The questions that BCRAT asks too. They take its columns and codes, so that one file serves both."""
COLUMNS = (
    *_NCI.values(),
    *("age_menarche", "age_first_birth", "age_menopause", "height", "bmi"),
    *("benign_disease", "biopsies", "atypical_hyperplasia", "lcis"),
    *("hormone_therapy", "hormone_therapy_years", "hormone_therapy_years_ago", "hormone_therapy_years_ahead"),
)
PREMENOPAUSAL, POSTMENOPAUSAL = -1.0, -2.0
PAST_MENOPAUSE = 55.0
"""A woman who does not say is taken to be past the menopause if she enters at this age or later."""
YEARS_AHEAD = 5.0
"""How much longer a user of hormone therapy is taken to go on, if she does not say."""

_MENARCHE = (11, 13, 14, 15, 16, 17), (1.16, 1.07, 1.0, 0.98, 0.93, 0.88, 0.81)
_FIRST_BIRTH = (20, 25, 30, 35, NO_BIRTHS), (0.74, 0.77, 0.87, 1.01, 1.11, 1.0)
_BMI = (21, 23, 25, 27), (1.0, 1.14, 1.15, 1.26, 1.32)
_MEAN_MENOPAUSE, _MEAN_HEIGHT, _MEAN_BMI = 1.08, 1.1, 1.24
_BENIGN = {
    "none": 1.0,
    "non_proliferative": 1.0,
    "unknown": 1.3,
    "proliferative": 2.0,
    "atypical_hyperplasia": 4.0,
    "lcis": 8.0,
}
_THERAPY: dict[object, int] = {
    "none": 0,
    "oestrogen": 1,
    "combined": 2,
    "never": 0,
    "no": 0,
    "unknown": 0,
    "estrogen": 1,
}
_EXCESS = np.array([0.0, 0.4, 1.0])


def _named(people: People, column: str) -> str:
    return column if people.has(column) else _NCI.get(column, column)


def optional(
    people: People, column: str, low: float, high: float, words: Mapping[str, float] | None = None
) -> Floats:
    """NaN where the answer is blank or `unknown`, or the input has no such column."""
    if not people.has(column):
        return np.full(len(people), np.nan)
    return people.number(column, low=low, high=high, missing=np.nan, words={**(words or {}), "unknown": np.nan})


def _age_at(
    people: People, column: str, low: float, high: float, words: Mapping[str, float] | None = None
) -> Floats:
    column = _named(people, column)
    age = optional(people, column, 0, UNKNOWN, words)
    age[age == UNKNOWN] = np.nan
    given = ~np.isnan(age) & ~np.isin(age, list((words or {}).values()))
    people.reject(
        given & ((age < low) | (age > high)),
        column,
        f"not an age from {low:g} to {high:g}: leave it blank if unknown",
    )
    people.reject(given & (age > people.entry_age), column, "it is after entry: give the answer at entry")
    return age


def _looked_up(table: tuple[tuple[float, ...], tuple[float, ...]], values: Floats) -> Floats:
    return np.where(
        np.isnan(values), np.nan, np.array(table[1])[np.searchsorted(table[0], values, side="right")]
    )


def body_mass_index(people: People) -> Floats:
    return optional(people, "bmi", 10, 95)


def classic(people: People, bmi: Floats) -> Floats:
    """The product of the factors that do not change with age, each over its mean."""
    births = _age_at(people, "age_first_birth", 8, 70, {"nulliparous": NO_BIRTHS, "none": NO_BIRTHS})
    menopause = _age_at(
        people, "age_menopause", 15, 75, {"premenopausal": PREMENOPAUSAL, "postmenopausal": POSTMENOPAUSAL}
    )
    height = optional(people, "height", 0, np.inf)
    people.reject((height < 1) | (height > 2.5), "height", "not from 1 to 2.5: give it in metres")
    unsaid = np.isnan(menopause)
    past = np.where(unsaid, people.entry_age >= PAST_MENOPAUSE, menopause != PREMENOPAUSAL)
    people.note(
        unsaid & (bmi > 0),
        f"With no age_menopause, BMI counted only if entry was at {PAST_MENOPAUSE:g} or later",
    )
    parts = [
        _looked_up(_MENARCHE, _age_at(people, "age_menarche", 5, 30)),
        _looked_up(_FIRST_BIRTH, births),
        np.where(menopause > 0, 1.14 ** np.floor((menopause - 45) / 5), np.nan) / _MEAN_MENOPAUSE,
        np.select([height < 1.6, height >= 1.7], [1.0, 1.24], 1.05 + 2 * (height - 1.6)) / _MEAN_HEIGHT,
        np.where(past, _looked_up(_BMI, bmi), np.nan) / _MEAN_BMI,
    ]
    return np.nanprod(parts, axis=0)


def benign_disease(people: People) -> tuple[Floats, Floats]:
    """The hazard ratio that multiplies the others; and that of atypia, which does not, or 0."""

    def says_yes(column: str) -> Floats:
        levels, column = YES_OR_NO | {int(UNKNOWN): 0}, _named(people, column)
        return (
            (people.category(column, levels, missing=0) == YES) * 1.0
            if people.has(column)
            else np.zeros(len(people))
        )

    biopsies = optional(people, _named(people, "biopsies"), 0, UNKNOWN, {"none": 0, "2+": 2})
    ratio = np.where((biopsies > 0) & (biopsies != UNKNOWN), _BENIGN["unknown"], 1.0)
    if people.has("benign_disease"):
        stated = people.category("benign_disease", list(_BENIGN), missing=len(_BENIGN))
        ratio = np.where(stated < len(_BENIGN), np.array([*_BENIGN.values(), 1.0])[stated], ratio)
    ratio = np.maximum.reduce(
        [ratio, *(says_yes(name) * _BENIGN[name] for name in ("atypical_hyperplasia", "lcis"))]
    )
    atypia = ratio >= _BENIGN["atypical_hyperplasia"]
    return np.where(atypia, 1.0, ratio), ratio * atypia


def hormone_therapy(people: People, bmi: Floats, ages: Ints) -> Floats:
    """[woman, year]: the mean hazard ratio in each year of age, or in what is left of it at entry.

    The excess is nothing in the first year of use, half in the second and then full. It falls to two thirds in
    the year after stopping, and one third in the next.
    """
    used, ago, ahead = (
        optional(people, f"hormone_therapy_years{part}", 0, 80) for part in ("", "_ago", "_ahead")
    )
    has_kind = people.has("hormone_therapy")
    kind = (
        people.category("hormone_therapy", _THERAPY, missing=0)
        if has_kind
        else np.zeros(len(people), dtype=int)
    )
    unnamed = (kind == 0) & ((used > 0) & ~(ago >= 2) | (ahead > 0))
    people.reject(unnamed, "hormone_therapy", "she has years of use: say oestrogen or combined")
    if not kind.any():
        return np.ones((len(people), 1))
    people.reject((ago > 0) & (ahead > 0), "hormone_therapy_years_ahead", "she has stopped: leave it blank")
    current = (kind > 0) & ~(ago > 0)
    people.note(current & np.isnan(ahead), f"Hormone therapy was taken to go on for {YEARS_AHEAD:g} years")
    rows = np.flatnonzero(kind)
    entry, (ago, used) = (
        people.entry_age[rows, None],
        (np.nan_to_num(ago[rows, None]), np.nan_to_num(used[rows, None], nan=2.0)),
    )
    start = entry - ago - used
    stop = entry - ago + current[rows, None] * np.nan_to_num(ahead[rows, None], nan=YEARS_AHEAD)
    reached = ((stop - start > 1 + 1e-9) * 0.5) + (stop - start > 2 + 1e-9) * 0.5
    low, high = np.where((ages[:-1] < entry) & (entry < ages[1:]), entry, ages[:-1]), ages[1:]

    def within(begin: Floats, end: Floats) -> Floats:
        return (np.minimum(high, end) - np.maximum(low, begin)).clip(0) / (high - low)

    level = (
        within(start + 1, stop)
        + within(start + 2, stop)
        + 2 * reached * (within(stop, stop + 1) + within(stop, stop + 2)) / 3
    ) / 2
    excess = _EXCESS[kind] * np.select([bmi >= 30, bmi < 25], [0.9, 1.1], 1.0)
    ratio = np.ones((len(people), len(high)))
    ratio[rows] += excess[rows, None] * level
    return ratio
