"""The checks that the column of events is read as it was meant, and that its events reach the analysis."""

import re
from collections.abc import Collection
from typing import NamedTuple, Self

from scipy.special import betainc

from riskspark.core.arrays import CENSORED, COMPETING, DISEASE, UNKNOWN_CAUSE
from riskspark.core.checks import CheckSpec, CheckWarning, define_check
from riskspark.core.notes import PeopleCount
from riskspark.core.signs import Signs

LARGEST_P_VALUE = 0.001
SMALLEST_LOSS = 0.02
"""The share by which the rejections must change the proportion of rows that have an event."""
SMALLEST_RATIO = 1.25
"""How many times as common the event must be in the rejected rows as in the accepted ones, or the reverse."""
FEWEST_UNCENSORED_ROWS = 10

EVENTS_REJECTED = define_check(
    CheckSpec(
        name="events_rejected",
        fires_when=(
            f"The disease, or the competing event, is at least {SMALLEST_RATIO:g} times as common in the "
            f"rejected rows as in the others, with a one-sided binomial p below {LARGEST_P_VALUE:g}, and "
            f"leaving those rows out lowers its proportion by {SMALLEST_LOSS:.0%} or more. "
            "Rows that are not eligible do not count."
        ),
        puts_in_doubt="Observed counts and risks, O/E and a fitted baseline hazard may be too low.",
        remedy="Mend the rows in the table `rejected`. A fit can impute missing predictors, with `imputation`.",
    )
)
NON_CASES_REJECTED = define_check(
    CheckSpec(
        name="non_cases_rejected",
        fires_when=(
            f"The disease is at least {SMALLEST_RATIO:g} times as common in the accepted rows as in the "
            f"rejected ones, with a one-sided binomial p below {LARGEST_P_VALUE:g}, and leaving the latter out "
            f"raises its proportion by {SMALLEST_LOSS:.0%} or more. Rows that are not eligible do not count."
        ),
        puts_in_doubt="Observed risks, O/E and a fitted baseline hazard may be too high.",
        remedy=EVENTS_REJECTED.remedy,
    )
)
NOBODY_CENSORED = define_check(
    CheckSpec(
        name="nobody_censored",
        fires_when=(
            f"The job has no `input.events`, and of {FEWEST_UNCENSORED_ROWS} or more rows none has the event 0."
        ),
        puts_in_doubt=(
            "If 1 means censored and 2 the event, as it may in R, every number that uses the outcome is wrong."
        ),
        remedy="Say what the codes mean, as in `input.events: {censored: 1, disease: 2}`.",
    )
)
EVENT_IS_A_CENSORING_FLAG = define_check(
    CheckSpec(
        name="event_is_a_censoring_flag",
        fires_when=(
            "The job has no `input.events`, and the name of the event's column means censored, "
            "as `CNSR`, `censor`, `is_censored` and `alive` do."
        ),
        puts_in_doubt="If 1 means censored, as in CDISC's data, every number that uses the outcome is wrong.",
        remedy="Say what the codes mean, as in `input.events: {censored: 1, disease: 0}`.",
    )
)

_MEND_FOR_REJECTED = "Mend the rows in `rejected`; a fit can impute missing predictors, with imputation: true."
_WORDS_FOR_CENSORED = re.compile(
    r"(?!no|un)[a-z]*cnsr[a-z]*|(is|right)?(cens|censor|censored|censoring|alive)(fl|fn|flg|flag|ind|yn)?|survived"
)
_WORDS_THAT_REVERSE_IT = {"no", "non", "not", "un", "event"}


def event_warnings(signs: Signs) -> list[CheckWarning]:
    """Return the warnings about the events."""
    return [
        *_censoring_flag(signs),
        *_nobody_censored(signs),
        *_events_rejected(signs, "the outcome of interest", (DISEASE, UNKNOWN_CAUSE)),
        *_events_rejected(signs, "a competing event", (COMPETING,)),
        *_non_cases_rejected(signs),
    ]


def means_censored(name: str) -> bool:
    """Say whether a column's name, such as OS_CNSR or isCensored, suggests that 1 stands for censoring."""
    words = [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)]
    return any(map(_WORDS_FOR_CENSORED.fullmatch, words)) and _WORDS_THAT_REVERSE_IT.isdisjoint(words)


def _censoring_flag(signs: Signs) -> list[CheckWarning]:
    if not (signs.default_codes and means_censored(signs.names["event"])):
        return []
    template = (
        "The events were read from {column} with 1 as the disease and 0 as censored, but its name suggests the "
        "reverse. If so, every number that uses the outcome is wrong: give input.events: "
        "{{censored: 1, disease: 0}}. If not, {{censored: 0, disease: 1}} says so."
    )
    return [EVENT_IS_A_CENSORING_FLAG.warning(template, column=signs.names["event"])]


def _nobody_censored(signs: Signs) -> list[CheckWarning]:
    if signs.default_codes[CENSORED] or signs.default_codes.total() < FEWEST_UNCENSORED_ROWS:
        return []
    template = (
        "No row of {column} is 0, the code for someone without an event. 1 was read as the disease and 2 as a "
        "competing event. If 1 means censored and 2 the event, as it may in R, every number that uses the "
        "outcome is wrong: give input.events: {{censored: 1, disease: 2}}. "
        "If not, {{disease: 1, competing: 2}} says so."
    )
    return [NOBODY_CENSORED.warning(template, column=signs.names["event"])]


class _EventSplit(NamedTuple):
    """How the rows, and the events of one kind, fall between the rejected and the accepted."""

    rejected: int
    accepted: int
    lost: int
    kept: int

    @classmethod
    def of(cls, signs: Signs, outcomes: Collection[int]) -> Self:
        lost = sum(signs.rejected_outcomes[outcome] for outcome in outcomes)
        kept = sum(signs.accepted_outcomes[outcome] for outcome in outcomes)
        return cls(signs.rejected_outcomes.total(), signs.accepted_outcomes.total(), lost, kept)

    def mirrored(self) -> "_EventSplit":
        """Return the split with the rejected and the accepted rows changing places."""
        return _EventSplit(self.accepted, self.rejected, self.kept, self.lost)

    @property
    def has_excess_in_rejected(self) -> bool:
        """Whether the rejected rows hold clearly more than their share of the events.

        If rows are rejected whatever their outcome, each of the d events is lost with the chance q, the share
        of rows that are rejected. The chance of losing k or more is the incomplete beta function
        I_q(k, d - k + 1). This binomial tail is a little above the hypergeometric one, so it is conservative.
        """
        if not (self.lost and self.accepted):
            return False
        p_value = betainc(self.lost, self.kept + 1, self.rejected / (self.rejected + self.accepted))
        is_commoner = self.lost / self.rejected >= SMALLEST_RATIO * self.kept / self.accepted
        return bool(p_value < LARGEST_P_VALUE) and is_commoner

    @property
    def change(self) -> float:
        """The relative change in the proportion of rows with an event, when the rejected are left out."""
        proportion_in_all = (self.lost + self.kept) / (self.rejected + self.accepted)
        return self.kept / self.accepted / proportion_in_all - 1


def _non_cases_rejected(signs: Signs) -> list[CheckWarning]:
    split = _EventSplit.of(signs, (DISEASE, UNKNOWN_CAUSE))
    if not (split.mirrored().has_excess_in_rejected and split.change >= SMALLEST_LOSS):
        return []
    message = (
        "The rejected rows hold clearly less than their share of the cases. Unless that is because they were "
        "at low risk or hardly followed, the observed risk, O/E and any fitted hazard are too high. "
    )
    return [NON_CASES_REJECTED.warning(message + _MEND_FOR_REJECTED)]


def _events_rejected(signs: Signs, kind: str, outcomes: Collection[int]) -> list[CheckWarning]:
    split = _EventSplit.of(signs, outcomes)
    if not (split.has_excess_in_rejected and split.change <= -SMALLEST_LOSS):
        return []
    # A masked count must not be found by subtraction, so the message has no total and no share.
    template = (
        "The rejected rows hold more than their share of the events: {lost:,} of them have {kind}. "
        "Its observed count and risk, its O/E and any fitted hazard may therefore be too low. "
    )
    return [EVENTS_REJECTED.warning(template + _MEND_FOR_REJECTED, lost=PeopleCount(split.lost), kind=kind)]
