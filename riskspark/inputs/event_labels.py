"""The outcomes of a column of events whose codes have labels, in a file of Stata or SPSS."""

import re
from collections.abc import Mapping

from riskspark.inputs.spelling import level_key
from riskspark.inputs.value_labels import ValueLabels

_NO_EVENT = re.compile(r"alive|censor|\bno(ne|t)?\b|free\b|healthy", re.IGNORECASE)
_DEATH = re.compile(r"\bdie[sd]|dead|death|deceased|competing", re.IGNORECASE)
_OTHER_CAUSE = re.compile(r"other|competing|\bnon|without", re.IGNORECASE)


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
    """Return whether the labels show that 0 is censored, 1 is the disease and any 2 is a competing death."""
    censored, disease, competing = (labels.label_of_code.get(code, "") for code in "012")
    if not _NO_EVENT.search(censored) or _NO_EVENT.search(disease) or _OTHER_CAUSE.search(disease):
        return False
    if not competing:
        return True
    return bool(_DEATH.search(competing) and (_OTHER_CAUSE.search(competing) or not _DEATH.search(disease)))
