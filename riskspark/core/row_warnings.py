"""Named checks that count the scored rows in which some sign is seen.

A sign is noted like any remark on rows, with `people.note(rows, sign)`. So it is counted in `RowCounts`, by the
pass that scores. It becomes a warning if enough rows have it, and is otherwise dropped.
"""

from typing import Any, Self

from scipy.special import bdtrc

from riskspark.core.checks import CheckWarning
from riskspark.core.notes import PeopleCount

SIGNIFICANCE = 0.05
SHARE_THAT_MATTERS = 0.02


class RowWarning(str):
    """A sign of one check, about one model. Two signs are the same if their models and their words are."""

    warning: CheckWarning
    """Its message, in which the field `rows` has yet to be filled in."""
    usual_share: float | None
    """The most that a sound cohort would have of such rows. With None, a single row is enough to fire."""

    def __new__(cls, warning: CheckWarning, usual_share: float | None) -> Self:
        """Make the sign that leads to this warning."""
        sign = super().__new__(cls, f"{warning.code}, {warning.model}: {warning}")
        sign.warning = warning
        sign.usual_share = usual_share
        return sign

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.warning, self.usual_share

    def warnings(self, rows: int, scored: int) -> list[CheckWarning]:
        """Return the warning if so many rows, of all that were scored, make the check fire."""
        if self.usual_share is not None:
            matters = rows >= scored * max(SHARE_THAT_MATTERS, 2 * self.usual_share)
            chance_of_so_many = bdtrc(rows - 1, scored, self.usual_share)
            if not (matters and chance_of_so_many < SIGNIFICANCE):
                return []
        fields = self.warning.fields | {"rows": PeopleCount(rows)}
        return [CheckWarning(self.warning.code, self.warning.template, **fields)]
