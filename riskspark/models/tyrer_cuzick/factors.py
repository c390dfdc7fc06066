"""The classic risk factors, with the hazard ratios of Brentnall & Cuzick 2020, Table 1 and section 2.3.2.

Each hazard ratio is divided by its mean in the population, the table's "mean risk", so an unknown answer gives
1.
"""

from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import Floats
from riskspark.inputs.people import People
from riskspark.models.bcrat.answers import NO_BIRTHS
from riskspark.models.tyrer_cuzick.questions import (
    NCI_NAMES,
    UNKNOWN_CODE,
    age_at,
    column_for,
    optional_number,
    says_yes,
)

COLUMNS = (
    *NCI_NAMES.values(),
    "age_menarche",
    "age_first_birth",
    "age_menopause",
    "height",
    "bmi",
    "benign_disease",
    "biopsies",
    "atypical_hyperplasia",
    "lcis",
)
PREMENOPAUSAL = -1.0
POSTMENOPAUSAL = -2.0
"""The codes for these words in `age_menopause`."""
PAST_MENOPAUSE = 55.0
"""A woman who does not say is taken to be past the menopause if she enters at this age or later."""

# Each of these tables has the hazard ratio from one value up to the next.
_MENARCHE = {0: 1.16, 11: 1.07, 13: 1.0, 14: 0.98, 15: 0.93, 16: 0.88, 17: 0.81}
_FIRST_BIRTH = {0: 0.74, 20: 0.77, 25: 0.87, 30: 1.01, 35: 1.11, int(NO_BIRTHS): 1.0}
_BMI = {0: 1.0, 21: 1.14, 23: 1.15, 25: 1.26, 27: 1.32}

_MEAN_FOR_MENOPAUSE = 1.08
_MEAN_FOR_HEIGHT = 1.1
_MEAN_FOR_BMI = 1.24

_BENIGN_DISEASE = {
    "none": 1.0,
    "non_proliferative": 1.0,
    "unknown": 1.3,  # a biopsy whose result is not known
    "proliferative": 2.0,
    "atypical_hyperplasia": 4.0,
    "lcis": 8.0,
}


class BenignDisease(NamedTuple):
    """The hazard ratio of each woman's benign disease, split by whether it multiplies the other factors."""

    without_atypia: Floats
    """The hazard ratio that does. It is 1 for a woman with atypia."""
    atypia: Floats
    """The hazard ratio of atypical hyperplasia or lobular carcinoma in situ (LCIS), or 0 without either."""


def classic_hazard_ratio(people: People, bmi: Floats) -> Floats:
    """Return the product of the hazard ratios for menarche, first birth, menopause, height and BMI."""
    first_birth = age_at(people, "age_first_birth", 8, 70, {"nulliparous": NO_BIRTHS, "none": NO_BIRTHS})
    menopause_words = {"premenopausal": PREMENOPAUSAL, "postmenopausal": POSTMENOPAUSAL}
    menopause = age_at(people, "age_menopause", 15, 75, menopause_words)
    height = optional_number(people, "height", 0, np.inf)
    people.reject((height < 1) | (height > 2.5), "height", "not from 1 to 2.5: give it in metres")
    menarche = age_at(people, "age_menarche", 5, 30)

    ratios = [
        _looked_up(_MENARCHE, menarche),
        _looked_up(_FIRST_BIRTH, first_birth),
        _menopause_ratio(menopause) / _MEAN_FOR_MENOPAUSE,
        _height_ratio(height) / _MEAN_FOR_HEIGHT,
        _bmi_ratio(people, bmi, menopause) / _MEAN_FOR_BMI,
    ]
    return np.nanprod(ratios, axis=0)  # an unknown answer's ratio is NaN, and is left out


def benign_disease(people: People) -> BenignDisease:
    """Return the hazard ratio of the worst finding. A biopsy counts only if `benign_disease` is blank."""
    biopsies = optional_number(people, column_for(people, "biopsies"), 0, UNKNOWN_CODE, {"none": 0, "2+": 2})
    had_biopsy = (biopsies > 0) & (biopsies != UNKNOWN_CODE)
    ratio = np.where(had_biopsy, _BENIGN_DISEASE["unknown"], 1.0)
    if people.has("benign_disease"):
        blank = len(_BENIGN_DISEASE)
        finding = people.category("benign_disease", list(_BENIGN_DISEASE), missing=blank)
        is_stated = finding != blank
        ratio[is_stated] = np.array(list(_BENIGN_DISEASE.values()))[finding[is_stated]]
    for question in ("atypical_hyperplasia", "lcis"):
        ratio = np.where(says_yes(people, question), np.maximum(ratio, _BENIGN_DISEASE[question]), ratio)

    has_atypia = ratio >= _BENIGN_DISEASE["atypical_hyperplasia"]
    return BenignDisease(np.where(has_atypia, 1.0, ratio), np.where(has_atypia, ratio, 0.0))


def _looked_up(table: dict[int, float], answers: Floats) -> Floats:
    """Return the hazard ratio of the band that holds each answer, or NaN for an unknown answer."""
    upper_edges = list(table)[1:]
    ratios = np.array(list(table.values()))
    band = np.searchsorted(upper_edges, answers, side="right")
    return np.where(np.isnan(answers), np.nan, ratios[band])


def _menopause_ratio(menopause: Floats) -> Floats:
    """Return 1.14 for each band of five years after 45 to 49, or NaN without an age at menopause."""
    bands_after_reference = np.floor((menopause - 45) / 5)
    return np.where(menopause > 0, 1.14**bands_after_reference, np.nan)


def _height_ratio(height: Floats) -> Floats:
    """Return 1 below 1.6 m, 1.24 from 1.7 m, and 1.05 + 2 (height - 1.6) in between."""
    return np.select([height < 1.6, height >= 1.7], [1.0, 1.24], default=1.05 + 2 * (height - 1.6))


def _bmi_ratio(people: People, bmi: Floats, menopause: Floats) -> Floats:
    """Return the hazard ratio of BMI for those who are past the menopause at entry, and NaN for the others."""
    does_not_say = np.isnan(menopause)
    is_past_menopause = np.where(does_not_say, people.entry_age >= PAST_MENOPAUSE, menopause != PREMENOPAUSAL)
    remark = f"With no age_menopause, BMI counted only if entry was at {PAST_MENOPAUSE:g} or later"
    people.note(does_not_say & ~np.isnan(bmi), remark)
    return np.where(is_past_menopause, _looked_up(_BMI, bmi), np.nan)
