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
    """A model whose absolute risk at each horizon is a column of the input."""

    class Keys(Settings):
        """The keys of the model type `precomputed`."""

        risk: dict[HorizonKey, str] = Field(min_length=1)
        """For each horizon, the column of the input that holds the absolute risk, as a probability."""

    def __init__(self, keys: Keys, folder: Path) -> None:
        self._column_by_horizon = keys.risk
        self.columns = list(keys.risk.values())

    def describe(self) -> dict[str, Any]:
        """Return the column of each horizon, for the table `runs`."""
        columns = {str(horizon): column for horizon, column in self._column_by_horizon.items()}
        return {"type": "precomputed", "risk": columns}

    def covers(self, horizon: Horizon) -> bool:
        """Return whether a column was named for this horizon."""
        return horizon in self._column_by_horizon

    def scores(self, people: People, horizon: Horizon) -> Scores:
        """Return the horizon's column as the absolute risk."""
        column = self._column_by_horizon[horizon]
        risk = people.number(column, low=0)
        people.reject(
            risk > 1, column, "above 1: write risks as probabilities, 0.02 for 2%, or set input.units"
        )
        return {"absolute_risk": risk}
