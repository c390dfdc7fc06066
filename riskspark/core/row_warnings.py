"""Named checks that count the scored rows in which some sign is seen.

A sign is noted like any remark on rows, with `people.note(rows, sign)`. So it is counted in `RowCounts`, by the
pass that scores. It becomes a warning if enough rows have it, and is otherwise dropped.
"""

from collections.abc import Mapping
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
    is_grave: bool
    """Whether this is the grave form of the sign. One row with that fires the check, however few the others."""

    def __new__(cls, warning: CheckWarning, usual_share: float | None, is_grave: bool = False) -> Self:
        """Make the sign that leads to this warning."""
        sign = super().__new__(cls, f"{warning.code}, {warning.model}, {is_grave}: {warning}")
        sign.warning = warning
        sign.usual_share = usual_share
        sign.is_grave = is_grave
        return sign

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.warning, self.usual_share, self.is_grave

    def grave(self) -> Self:
        """Return the sign's grave form, to be noted on some of the rows that have the sign."""
        return type(self)(self.warning, self.usual_share, is_grave=True)

    def warnings(self, rows_by_remark: Mapping[str, int], scored: int) -> list[CheckWarning]:
        """Return the warning if the rows with this sign, of all that were scored, make the check fire."""
        if self.is_grave:
            return []
        rows = rows_by_remark[self]
        if self.usual_share is not None and not rows_by_remark.get(self.grave()):
            matters = rows >= scored * max(SHARE_THAT_MATTERS, 2 * self.usual_share)
            chance_of_so_many = bdtrc(rows - 1, scored, self.usual_share)
            if not (matters and chance_of_so_many < SIGNIFICANCE):
                return []
        fields = self.warning.fields | {"rows": PeopleCount(rows)}
        return [CheckWarning(self.warning.code, self.warning.template, **fields)]
