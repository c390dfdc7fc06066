"""The check for a nested case-control sample whose matched sets, or whose sampling, a job does not know of.

Its sign is a column with a name such as `set`, in which each value has one case and some others. That is found
from sums, so that a set's rows need not be in one batch. Each value is given 64 random signs, and they are
added up over the cases and over the others. With one case to a value, the cases' sums have the number of cases
as their mean square. If the others share the cases' values, their sums are in proportion to the cases'.
"""

import re
from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from riskspark.core.arrays import Floats, Mask
from riskspark.core.checks import CheckSpec, CheckWarning, define_check
from riskspark.inputs import values
from riskspark.inputs.column_map import ColumnMap
from riskspark.kernels.random import mixed, stream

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


def choose_column_of_sets(column_map: ColumnMap) -> str | None:
    """Have the job read the input's first column whose name suggests matched sets, and return that name."""
    names = column_map.names
    for name in names:
        is_named_once = [other.lower() for other in names].count(name.lower()) == 1
        if is_named_once and _NAME_OF_SETS.fullmatch(re.sub(r"[\W_]", "", name.lower())):
            return column_map.choose("a check", (name,))[0]
    return None


def sum_signs(column: pa.Array, is_case: Mask) -> Floats:
    """Return the number of people, and then the sum of each sign, for the others and for the cases."""
    bits = mixed(values.text_numbers(values.texts(column).fill_null("")), stream(0, "matched sets"))
    is_positive = np.unpackbits(bits.view(np.uint8)).reshape(-1, _SIGNS)
    sums = []
    for rows in (~is_case, is_case):
        people = np.count_nonzero(rows)
        sums.append(np.append(people, 2.0 * is_positive[rows].sum(axis=0) - people))
    return np.array(sums)


def warn_of_ignored_sets(sums_by_column: Mapping[tuple[str, bool], Floats]) -> list[CheckWarning]:
    """Return the warning, if the sums of all the rows show matched sets."""
    warnings = []
    for (column, is_cohort), sums in sums_by_column.items():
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
