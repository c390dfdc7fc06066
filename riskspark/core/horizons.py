"""How far ahead a risk looks: a number of years, an age, or each person's exit."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

from riskspark.core.arrays import OLDEST_AGE, TIE, Floats


@dataclass(frozen=True)
class Horizon:
    kind: Literal["years", "age", "exit"]
    value: float = 0.0

    @classmethod
    def parse(cls, given: object) -> "Horizon":
        text = str(given).strip().lower()
        if text == "exit":
            return cls("exit")
        try:
            value = float(text.removeprefix("age:"))
        except ValueError:
            value = math.nan
        if not 0 < value <= OLDEST_AGE:
            raise ValueError(
                f"{given!r} is not a horizon: write years such as 5, an age such as 'age:90' "
                f"(each above 0 and at most {OLDEST_AGE:g}), or 'exit'"
            )
        return cls("age" if text.startswith("age:") else "years", value)

    @classmethod
    def landmark(cls, given: object) -> "Horizon":
        """A time to predict from. Unlike a horizon it may be entry itself, and cannot depend on the outcome."""
        with suppress(ValueError):
            found = cls("years") if re.fullmatch(r"0+\.?0*", str(given).strip()) else cls.parse(given)
            if found.kind != "exit":
                return found
        raise ValueError(
            f"{given!r} is not a landmark: write years since entry, such as 2, or an age, 'age:60'"
        )

    def __str__(self) -> str:
        return {"years": f"{self.value:.12g}", "age": f"age:{self.value:.12g}", "exit": "exit"}[self.kind]

    @property
    def ticks(self) -> int:
        """Of a horizon in years, on the scale of `arrays.ticks`."""
        return round(self.value / TIE)

    def years(self, entry_age: Floats, follow_up: Floats | None) -> Floats:
        """Years from each person's entry to this horizon."""
        if self.kind == "years":
            return 0.0 * entry_age + self.value
        if self.kind == "age":
            return self.value - entry_age
        assert follow_up is not None
        return follow_up
