"""Takes each family back to the woman's entry, as far as dates tell, so that the future cannot leak."""

import numpy as np

from riskspark.core.arrays import DAYS_PER_YEAR, Floats
from riskspark.inputs.people import People
from riskspark.inputs.relatives import CANCERS, NO, UNKNOWN, YES, Relatives, read_days


def _entry_days(women: People, rows: Relatives) -> Floats:
    entry, her = read_days(women, "entry_date"), rows.is_her
    if women.validating:
        by_her_birth = np.full(len(entry), np.nan)
        by_her_birth[rows.woman[her]] = rows.born[her] + women.entry_age[rows.woman[her]] * DAYS_PER_YEAR
        entry = np.where(np.isnan(entry), by_her_birth, entry)
    return entry[rows.woman]


def look_back(women: People, rows: Relatives) -> None:
    entry, her, validating = _entry_days(women, rows), rows.is_her, women.validating
    then = np.where(her, women.entry_age[rows.woman], (entry - rows.born) / DAYS_PER_YEAR)
    for k, cancer in enumerate(CANCERS):
        onset, affected, day = rows.onset[k], rows.affected[k] == YES, rows.diagnosed_on[k]
        whole, dated = onset == np.floor(onset), ~np.isnan(day - entry)
        # An age in whole years leaves the order open. Validation takes mid-year, and for her own breast cancer
        # believes the cohort that she was at risk; scoring keeps what may have happened by then.
        ahead = np.where(her & (cancer == "breast"), 1.0, 0.5) * whole if validating else -1.0 * ~her
        later = affected & np.where(dated, day > entry, onset + ahead > then)
        ageless = affected & ~dated & np.isnan(onset)
        seen_since = her | (~np.isnan(then) & ~(rows.age[k] <= then + 1))
        unsure = ageless & seen_since & validating
        reached = np.where(later & np.isnan(then), onset - (day - entry) / DAYS_PER_YEAR, rows.age[k])
        rows.age[k] = np.where(her | (reached > then), then, reached).clip(0)
        rows.affected[k] = np.where(later, NO, np.where(unsure, UNKNOWN, rows.affected[k]))
        onset[later] = np.nan
        rows.note(women, later & ~her, "A relative's diagnosis after entry was left out")
        rows.note(women, unsure, "A diagnosis of unknown date, which may be after entry, was left out")
        rows.note(women, ageless & ~unsure, "A relative counted as affected, at an unknown age")
        undated = affected & rows.in_table & ~dated & np.isnan(then) & validating
        rows.note(women, undated, "A relative's diagnosis had no date, and was taken as known at entry")
    rows.tests[:, rows.tested_on > entry] = UNKNOWN
    undated = rows.tests.any(axis=0) & np.isnan(rows.tested_on - entry) & validating
    rows.note(women, undated, "A gene test had no date, and was taken as known at entry")
