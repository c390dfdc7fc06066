"""Risks that another program computed, read from columns of the input."""

from pathlib import Path
from typing import Any

from pydantic import Field

from riskspark.core.horizons import Horizon
from riskspark.core.settings import HorizonKey, Settings
from riskspark.inputs.people import People
from riskspark.models.base import RiskModel
from riskspark.models.hazards import Scores


class Precomputed(RiskModel):
    class Keys(Settings):
        risk: dict[HorizonKey, str] = Field(min_length=1)

    def __init__(self, keys: Keys, folder: Path) -> None:
        self._columns = keys.risk
        self.columns = list(keys.risk.values())

    def describe(self) -> dict[str, Any]:
        return {"type": "precomputed", "risk": {str(horizon): name for horizon, name in self._columns.items()}}

    def covers(self, horizon: Horizon) -> bool:
        return horizon in self._columns

    def scores(self, people: People, horizon: Horizon) -> Scores:
        column = self._columns[horizon]
        risk = people.number(column, low=0)
        people.reject(
            risk > 1, column, "above 1: write risks as probabilities, 0.02 for 2%, or set input.units"
        )
        return {"absolute_risk": risk}
