"""The check that loose matching has not made one level of two codes."""

from collections import Counter, defaultdict

from riskspark.core.checks import CheckSpec, CheckWarning, define_check
from riskspark.core.signs import Signs

DIAGNOSIS_TYPE = "diagnoses.type"
"""The name under which the spellings of a screening job's diagnoses are counted."""
SMALLEST_SHARE = 0.01
"""The share of a level's rows that must be spelt otherwise than the rest."""

VALUES_MERGED = define_check(
    CheckSpec(
        name="values_merged",
        fires_when=(
            "A column of a formula, of strata, of events or of diagnoses spells one level in several ways, "
            f"as `Qb7k.` and `Qb7K.`, and {SMALLEST_SHARE:.0%} or more of that level's rows do not have its "
            "commonest spelling. Spaces at the ends, and 1.0 for 1, do not count."
        ),
        puts_in_doubt="If the spellings are different codes, every number that uses the column is wrong.",
        remedy="Keep them apart with `input.exact_values: [code]`, or spell them alike.",
    )
)


def merged_value_warnings(signs: Signs) -> list[CheckWarning]:
    """Return a warning for each column in which some level has several spellings, with one example."""
    rows_by_text: dict[tuple[str, str], Counter[str]] = defaultdict(Counter)
    for spelling, rows in sorted(signs.spellings.items()):
        rows_by_text[spelling.column, spelling.level][spelling.text] = rows

    template = (
        "In the column {column}, values such as {first!r} and {second!r} were taken as one. If they are "
        "different codes, every number that uses the column is wrong: keep them apart with "
        "{key}.exact_values: [{ours}]. If they are the same, spell them alike."
    )
    warnings: dict[str, CheckWarning] = {}
    for (column, _), rows_of in rows_by_text.items():
        commonest, *others = [text for text, _ in rows_of.most_common()]
        if 1 - rows_of[commonest] / rows_of.total() >= SMALLEST_SHARE and column not in warnings:
            key, ours = ("diagnoses", "type") if column == DIAGNOSIS_TYPE else ("input", column)
            warnings[column] = VALUES_MERGED.warning(
                template, column=signs.names[column], first=commonest, second=others[0], key=key, ours=ours
            )
    return list(warnings.values())
