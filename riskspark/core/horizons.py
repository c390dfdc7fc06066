"""How far ahead a risk looks: a number of years, an age, or each person's exit."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

from riskspark.core.arrays import OLDEST_AGE, TIE, Floats


@dataclass(frozen=True)
class Horizon:
    """The end of the time over which a risk is predicted. A landmark, where that time starts, is one too."""

    kind: Literal["years", "age", "exit"]
    value: float = 0.0
    """The years from entry, or the age."""

    @classmethod
    def parse(cls, value: object) -> "Horizon":
        """Read a horizon as a user writes it: 5, "age:90" or "exit"."""
        text = str(value).strip().lower()
        if text == "exit":
            return cls("exit")
        try:
            number = float(text.removeprefix("age:"))
        except ValueError:
            number = math.nan
        if not 0 < number <= OLDEST_AGE:
            raise ValueError(
                f"{value!r} is not a horizon: write years such as 5, an age such as 'age:90' "
                f"(each above 0 and at most {OLDEST_AGE:g}), or 'exit'"
            )
        return cls("age" if text.startswith("age:") else "years", number)

    @classmethod
    def landmark(cls, value: object) -> "Horizon":
        """Read a time to predict from. It may be entry itself, and may not depend on the outcome."""
        if re.fullmatch(r"0+\.?0*", str(value).strip()):
            return cls("years")
        with suppress(ValueError):
            landmark = cls.parse(value)
            if landmark.kind != "exit":
                return landmark
        raise ValueError(
            f"{value!r} is not a landmark: write years since entry, such as 2, or an age, 'age:60'"
        )

    def __str__(self) -> str:
        if self.kind == "exit":
            return "exit"
        prefix = "age:" if self.kind == "age" else ""
        return f"{prefix}{self.value:.12g}"

    @property
    def ticks(self) -> int:
        """A horizon in years, on the scale of `arrays.ticks`."""
        return round(self.value / TIE)

    def years(self, entry_age: Floats, follow_up: Floats | None) -> Floats:
        """Return the years from each person's entry to this horizon. They are NaN where the entry age is."""
        if self.kind == "years":
            return 0.0 * entry_age + self.value
        if self.kind == "age":
            return self.value - entry_age
        assert follow_up is not None
        return follow_up
