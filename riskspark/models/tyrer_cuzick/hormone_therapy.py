"""The hazard ratio of menopausal hormone therapy, by Brentnall & Cuzick 2020, section 2.3.2.

The hazard ratio is 1 + excess * level. The full excess is 0.4 for oestrogen alone and 1 for combined therapy.
It is a tenth less at a BMI of 30 or more, and a tenth more below 25.

The level is 0 in the first year of use, 1/2 in the second, and then 1. In the first year after stopping it is
2/3 of the level that had been reached, in the second year 1/3, and after that 0.
"""

import numpy as np

from riskspark.core.arrays import Floats, Ints
from riskspark.inputs.people import People
from riskspark.models.tyrer_cuzick.questions import optional_number

COLUMNS = (
    "hormone_therapy",
    "hormone_therapy_years",
    "hormone_therapy_years_ago",
    "hormone_therapy_years_ahead",
)
YEARS_AHEAD = 5.0
"""A current user who does not say is taken to go on for this many years."""

_NONE, _OESTROGEN, _COMBINED = range(3)
_THERAPIES: dict[object, int] = {
    "none": _NONE,
    "oestrogen": _OESTROGEN,
    "combined": _COMBINED,
    "never": _NONE,
    "no": _NONE,
    "unknown": _NONE,
    "estrogen": _OESTROGEN,
}
_FULL_EXCESS = np.array([0.0, 0.4, 1.0])
"""The full excess of each therapy, in the order of their codes."""
_YEARS_TO_FULL_EFFECT = 2.0
"""A user who does not say is taken to have had this many years of use."""
_YEARS_TO_WEAR_OFF = 2.0
_MOST_YEARS = 80
_ROUNDING = 1e-9


def hazard_ratio(people: People, bmi: Floats, ages: Ints) -> Floats:
    """Return the mean hazard ratio in each year between the birthdays `ages`, as [woman, year].

    In the year of a woman's entry, the mean is over what is left of it. If nobody has had therapy, the result
    has one column.
    """
    years_used = optional_number(people, "hormone_therapy_years", 0, _MOST_YEARS)
    years_ago = optional_number(people, "hormone_therapy_years_ago", 0, _MOST_YEARS)
    years_ahead = optional_number(people, "hormone_therapy_years_ahead", 0, _MOST_YEARS)
    therapy = _read_therapy(people)

    has_worn_off = years_ago >= _YEARS_TO_WEAR_OFF
    has_effect = ((years_used > 0) & ~has_worn_off) | (years_ahead > 0)
    reason = "she has years of use: say oestrogen or combined"
    people.reject(has_effect & (therapy == _NONE), "hormone_therapy", reason)
    users = np.flatnonzero(therapy != _NONE)
    if not len(users):
        return np.ones((len(people), 1))
    has_stopped = years_ago > 0
    reason = "she has stopped: leave it blank"
    people.reject(has_stopped & (years_ahead > 0), "hormone_therapy_years_ahead", reason)
    is_current = (therapy != _NONE) & ~has_stopped
    people.note(
        is_current & np.isnan(years_ahead), f"Hormone therapy was taken to go on for {YEARS_AHEAD:g} years"
    )

    last_use_so_far = people.entry_age - np.nan_to_num(years_ago)
    start = last_use_so_far - np.nan_to_num(years_used, nan=_YEARS_TO_FULL_EFFECT)
    stop = last_use_so_far + np.where(is_current, np.nan_to_num(years_ahead, nan=YEARS_AHEAD), 0.0)
    level = _mean_level(start[users, None], stop[users, None], people.entry_age[users, None], ages)

    excess = _FULL_EXCESS[therapy] * np.select([bmi >= 30, bmi < 25], [0.9, 1.1], default=1.0)
    ratio = np.ones((len(people), len(ages) - 1))
    ratio[users] += excess[users, None] * level
    return ratio


def _read_therapy(people: People) -> Ints:
    """Read the kind of therapy. Whatever is unknown counts as none."""
    if not people.has("hormone_therapy"):
        return np.full(len(people), _NONE)
    return people.category("hormone_therapy", _THERAPIES, missing=_NONE)


def _mean_level(start: Floats, stop: Floats, entry_age: Floats, ages: Ints) -> Floats:
    """Return the mean level as [user, year], for use from the age `start` to `stop`. Those are [user, 1]."""
    year_end = ages[1:]
    enters_in_year = (ages[:-1] < entry_age) & (entry_age < year_end)
    year_start = np.where(enters_in_year, entry_age, ages[:-1])

    def share_of_year(begin: Floats, end: Floats) -> Floats:
        overlap = np.minimum(year_end, end) - np.maximum(year_start, begin)
        return overlap.clip(0) / (year_end - year_start)

    # The level rises by a half after one year of use, and by another half after two.
    during_use = (share_of_year(start + 1, stop) + share_of_year(start + 2, stop)) / 2

    # Of the level reached, one third lasts for one more year and another third for two.
    years_of_use = stop - start
    reached = np.select([years_of_use > 2 + _ROUNDING, years_of_use > 1 + _ROUNDING], [1.0, 0.5], default=0.0)
    after_use = reached * (share_of_year(stop, stop + 1) + share_of_year(stop, stop + 2)) / 3
    return during_use + after_use
