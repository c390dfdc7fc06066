"""The outcomes of a column of events whose codes have labels, in a file of Stata or SPSS."""

import re
from collections.abc import Mapping

from riskspark.inputs.spelling import level_key
from riskspark.inputs.value_labels import ValueLabels

_NO_EVENT = re.compile(r"alive|censor|\bno(ne|t)?\b|free\b|healthy", re.IGNORECASE)
_DEATH = re.compile(r"\bdie[sd]|dead|death|deceased|competing", re.IGNORECASE)
_OTHER_CAUSE = re.compile(r"other|competing|\bnon|without", re.IGNORECASE)
_NOT_DEAD = re.compile(r"\bnot? (dead|death|die[sd]?|deceased)", re.IGNORECASE)
_LEFT_THE_STUDY = re.compile(
    r"\blos[st]|ltfu|migrat|withdr|drop|\bmoved|\bleft\b|transfer|refus|exclu|discontinu|\bend(ed)?\b|unknown|missing",
    re.IGNORECASE,
)
_DISEASE = re.compile(
    r"cancer|tumou?r|oma\b|leuka?emia|disease|diagnos|incident|\baffected|relapse|recurr|progress"
    r"|stroke|infarct|fracture|diabet|dementia|\b(cvd|chd)\b",
    re.IGNORECASE,
)
_ANY_EVENT = re.compile(r"\b(events?|cases?|yes|failure|failed|outcome)\b", re.IGNORECASE)


def outcomes_of_labels(labels: ValueLabels, outcome_of_value: Mapping[object, int]) -> dict[str, int]:
    """Return each label's outcome, if the job lists every code and no label.

    The job's codes then hold even where the labels are yes and no, as for 0 "Yes" in a column about survival.
    """
    outcomes = {}
    for label, codes in labels.codes_of_label.items():
        outcome, *others = {outcome_of_value.get(level_key(code)) for code in codes}
        if outcome is None or others or level_key(label) in outcome_of_value:
            return {}
        outcomes[label] = outcome
    return outcomes


def agree_with_standard_codes(labels: ValueLabels) -> bool:
    """Return whether the labels show that 0 is censored, 1 is the disease and any 2 is a competing death.

    A label must say so in words that are known here. One that merely says nothing else, such as "Transplant",
    is not enough.
    """
    censored, disease, competing = (labels.label_of_code.get(code, "") for code in "012")
    if not _names_censoring(censored):
        return False
    if disease and not _names_the_outcome(disease):
        return False
    return not competing or _names_a_competing_death(competing, disease)


def _names_censoring(label: str) -> bool:
    has_died = _DEATH.search(label) and not _NOT_DEAD.search(label)
    return bool(_NO_EVENT.search(label)) and not has_died


def _names_the_outcome(label: str) -> bool:
    if any(words.search(label) for words in (_NO_EVENT, _OTHER_CAUSE, _LEFT_THE_STUDY)):
        return False
    return any(words.search(label) for words in (_DISEASE, _ANY_EVENT, _DEATH))


def _names_a_competing_death(label: str, label_of_disease: str) -> bool:
    if not _DEATH.search(label) or _LEFT_THE_STUDY.search(label):
        return False
    may_be_of_the_disease = _DISEASE.search(label) or _DEATH.search(label_of_disease)
    return bool(_OTHER_CAUSE.search(label)) or not may_be_of_the_disease
