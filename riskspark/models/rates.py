"""The user's table of hazards by age and stratum, times a relative risk."""

from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from riskspark.core.arrays import Floats
from riskspark.core.errors import listing
from riskspark.core.notes import Note
from riskspark.core.settings import Listed, Settings, Value
from riskspark.formulas.variables import FLAGS
from riskspark.inputs.people import People
from riskspark.inputs.rate_table import read_rate_table
from riskspark.models.base import Model
from riskspark.models.fitted.entry_age import AGE_COUNTED_TWICE
from riskspark.models.hazards import Hazards


class Rates(Model):
    """A model whose baseline hazards are a table. Pfeiffer & Gail 5.6.

        hazard of the disease = the table's hazard * exp(sum of coefficient * value) * relative_risk

    The competing hazard is the table's, whatever the relative risk.
    """

    class Keys(Settings):
        """The keys of the model type `rates`."""

        rates: Any
        """A table with the columns `start_age`, `end_age`, `hazard` and optionally `competing_hazard`, for
        each person-year. It is a file on the driver, a pandas DataFrame or the columns themselves."""
        by: Listed[str] = Field(default_factory=list)
        """The columns of both the rates and the cohort that choose a person's rows of the rates."""
        coefficients: dict[str, float | dict[Value, float]] = Field(default_factory=dict)
        """Log relative risks by column. Each is for one unit of a numeric or yes/no column, or has a value for
        each category."""
        relative_risk: str | None = None
        """A column of relative risks, which multiply those from `coefficients`."""

    def __init__(self, keys: Keys, folder: Path) -> None:
        self._table = read_rate_table(keys.rates, keys.by, folder)
        self._by = keys.by
        self.coefficients = keys.coefficients
        self._relative_risk_column = keys.relative_risk
        self.columns = [*keys.by, *keys.coefficients]
        if keys.relative_risk:
            self.columns.append(keys.relative_risk)
        self.notes = self._notes_on_table()

    @property
    def changes_with_age(self) -> bool:
        """Whether the disease's rate differs between ages, in any stratum."""
        hazard = self._table.hazard
        return bool(np.any(np.fmax.reduce(hazard, axis=1) > np.fmin.reduce(hazard, axis=1)))

    def describe(self) -> dict[str, Any]:
        """Return the keys and a digest of the rates, for the table `runs`."""
        return {
            "type": "rates",
            "rates": self._table.source,
            "sha256": self._table.digest(),
            "by": self._by,
            "coefficients": self.coefficients,
            "relative_risk": self._relative_risk_column,
        }

    def hazards(self, people: People) -> Hazards:
        """Return each person's rows of the table, and her relative risk."""
        table = self._table
        reason = f"the rates have no rows for this combination of {listing(self._by)}: add them"
        stratum = table.stratified(self._by).read(people, reason)
        relative = self._relative_risk(people)
        return Hazards(table.ages, table.hazard, table.competing, stratum=stratum, relative=relative)

    def _relative_risk(self, people: People) -> Floats:
        """Return each person's relative risk, from the coefficients and the column."""
        # Terms are added one by one, as a matrix product may round a person by her place in the batch.
        log_relative = np.zeros(len(people))
        for column, coefficient in self.coefficients.items():
            if isinstance(coefficient, dict):
                category = people.category(column, list(coefficient), by_code=True)
                log_relative += np.array(list(coefficient.values()))[category]
            else:
                log_relative += coefficient * people.number(column, words=FLAGS)
        relative = np.exp(log_relative)
        if self._relative_risk_column:
            relative *= people.number(self._relative_risk_column, low=0)
        return relative

    def _notes_on_table(self) -> list[Note]:
        """Return notes on what the table lacks, and on what it has that is not used."""
        notes = []
        if self._table.competing is None:
            text = "its rates have no competing_hazard, so its absolute risk is the pure risk"
            notes.append(Note("rates_without_competing_hazard", text))
        if self._table.unused:
            template = "it does not use these columns of its rates: {columns}"
            notes.append(Note("rates_unused_columns", template, columns=listing(self._table.unused)))
        if self.coefficients.get("entry_age") and self.changes_with_age:
            notes.append(
                AGE_COUNTED_TWICE.warning(
                    "Its rates change with age, and it has a coefficient for entry_age too, so its risks may "
                    "count age twice. Take entry_age out of `coefficients`, unless both come from one fit."
                )
            )
        return notes
