"""The user's hazard table by age and strata, times a relative risk. Pfeiffer & Gail 5.6."""

from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from riskspark.core.arrays import Floats
from riskspark.core.errors import listing
from riskspark.core.settings import Listed, Settings, Value
from riskspark.formulas.expressions import FLAGS
from riskspark.inputs.people import People
from riskspark.inputs.rate_table import read_rate_table
from riskspark.models.base import Model
from riskspark.models.hazards import Hazards


class Rates(Model):
    class Keys(Settings):
        rates: Any
        by: Listed[str] = Field(default_factory=list)
        coefficients: dict[str, float | dict[Value, float]] = Field(default_factory=dict)
        relative_risk: str | None = None

    def __init__(self, keys: Keys, folder: Path) -> None:
        self._table = read_rate_table(keys.rates, keys.by, folder)
        self._by, self._coefficients, self._relative_risk = keys.by, keys.coefficients, keys.relative_risk
        self.columns = [*keys.by, *keys.coefficients, *filter(None, [keys.relative_risk])]
        self.notes = []
        if self._table.competing is None:
            self.notes.append("its rates have no competing_hazard, so its absolute risk is the pure risk")
        if self._table.unused:
            self.notes.append(f"it does not use these columns of its rates: {listing(self._table.unused)}")

    def describe(self) -> dict[str, Any]:
        keys = {"by": self._by, "coefficients": self._coefficients, "relative_risk": self._relative_risk}
        return {"type": "rates", "rates": self._table.source, "sha256": self._table.digest(), **keys}

    def hazards(self, people: People) -> Hazards:
        table = self._table
        reason = f"the rates have no rows for this combination of {listing(self._by)}: add them"
        stratum = table.stratified(self._by).read(people, reason)
        return Hazards(
            table.ages, table.hazard, table.competing, stratum=stratum, relative=self._relative(people)
        )

    def _relative(self, people: People) -> Floats:
        # Term by term: a matrix product may round a person differently according to their place in a batch.
        log_relative = np.zeros(len(people))
        for column, coefficient in self._coefficients.items():
            if isinstance(coefficient, dict):
                log_relative += np.array(list(coefficient.values()))[people.category(column, list(coefficient))]
            else:
                log_relative += coefficient * people.number(column, words=FLAGS)
        given = people.number(self._relative_risk, low=0) if self._relative_risk else 1.0
        return np.exp(log_relative) * given
