"""The check for a nested case-control sample whose matched sets, or whose sampling, a job does not know of.

Its sign is a column with a name such as `set`, in which each value has one case and some others. That is found
from sums, so that a set's rows need not be in one batch. Each value is given 64 random signs, and they are
added up over the cases and over the others. With one case to a value, the cases' sums have the number of cases
as their mean square. If the others share the cases' values, their sums are in proportion to the cases'.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa

from riskspark.core.arrays import DISEASE
from riskspark.core.checks import CheckSpec, CheckWarning, define_check
from riskspark.core.signs import Signs
from riskspark.inputs import values
from riskspark.inputs.cohort import Times
from riskspark.inputs.column_map import ColumnMap
from riskspark.inputs.people import Rejections
from riskspark.kernels.random import mixed, stream
from riskspark.pipelines.cohort.needs import CohortNeeds

_NAME_OF_SETS = re.compile(
    r"((match(ed|ing)?|case|risk|cc|ncc)?(set|pair)|match(ed)?(group)?|stratum)(id|no|number)?"
)
_SIGNS = 64
LEAST_CASES = 20
MOST_CASES_IN_A_SET = 1.6
LEAST_CORRELATION = 0.85

MATCHED_SETS_IGNORED = define_check(
    CheckSpec(
        name="matched_sets_ignored",
        fires_when="The input has no weights, and has a column with a name such as `set`, `pair` or `match_id` "
        "in which nearly every value has one case and some others. There are at least 20 cases. A case-control "
        "fit with `matched_set`, `adjust_for` or `given` is not checked.",
        puts_in_doubt="A nested case-control sample that is taken as a cohort has many times its incidence. "
        "In a case-control fit, ignoring the matching biases the relative risks towards 1.",
        remedy="Give a `weight` and `sampling: {design: nested_case_control}`, or in a case-control fit "
        "`matched_set`.",
    )
)


@dataclass(frozen=True)
class ColumnOfSets:
    """A column whose name suggests matched sets."""

    name: str
    is_cohort: bool

    @classmethod
    def choose(cls, column_map: ColumnMap, needs: CohortNeeds) -> Self | None:
        """Have a job that reads outcomes also read the input's first such column, if it has one."""
        if needs.outcome not in ("event", "follow_up") or needs.start_stop:
            return None
        names = column_map.names
        spellings = [re.sub(r"[\W_]", "", name.lower()) for name in names]
        for name, spelling in zip(names, spellings, strict=True):
            if _NAME_OF_SETS.fullmatch(spelling) and spellings.count(spelling) == 1:
                column_map.choose("a check", (name,))
                return cls(name, is_cohort=needs.outcome == "follow_up")
        return None

    def count(self, columns: Mapping[str, pa.Array], times: Times, rejections: Rejections) -> None:
        """Record the number of people and the sum of each sign, for the others and for the cases.

        A person whose weight is not 1 is left out, so a sample that has its weights shows no sets.
        """
        is_counted = rejections.accepted if times.weight is None else rejections.accepted & (times.weight == 1)
        is_case = times.event == DISEASE
        keys = values.text_numbers(values.texts(columns[self.name]).fill_null(""))
        bits = mixed(keys, stream(0, "matched sets"))
        sums = []
        for rows in (is_counted & ~is_case, is_counted & is_case):
            is_positive = np.unpackbits(bits[rows].view(np.uint8)).reshape(-1, _SIGNS)
            people = len(is_positive)
            sums.append(np.append(people, 2.0 * is_positive.sum(axis=0, dtype=np.int32) - people))
        rejections.signs.set_sums = {(self.name, self.is_cohort): np.array(sums)}


def ignored_set_warnings(signs: Signs) -> list[CheckWarning]:
    """Return the warning, if the sums of all the rows show matched sets."""
    warnings = []
    for (column, is_cohort), sums in signs.set_sums.items():
        cases = sums[1, 0]
        of_others, of_cases = sums[:, 1:]
        has_one_case_each = cases >= LEAST_CASES and np.mean(of_cases**2) < MOST_CASES_IN_A_SET * cases
        bound = LEAST_CORRELATION * np.linalg.norm(of_cases) * np.linalg.norm(of_others)
        if not (has_one_case_each and of_cases @ of_others > bound):
            continue
        template = "Nearly every value of {column} has one case and some others, as matched sets do. "
        if is_cohort:
            template += (
                "If this is a nested case-control sample, its incidence is many times the cohort's, and so are "
                "O/E and any fitted risk. Give each person one row, her whole follow-up and a `weight`, with "
                "sampling.design: nested_case_control."
            )
        else:
            template += (
                "A fit that ignores the matching can have relative risks that are too near 1. Give "
                "matched_set, or adjust for the matching factors."
            )
        warnings.append(MATCHED_SETS_IGNORED.warning(template, column=column))
    return warnings
