"""What a model answers with: hazards for a batch of people, piecewise constant in age and stored factored."""

from collections.abc import Mapping
from copy import copy

import numpy as np
from numpy.typing import ArrayLike

from riskspark.arrays import Floats, Ints, Mask
from riskspark.errors import JobError
from riskspark.kernels.hazards import Factored

LARGEST_RELATIVE = 1e100


class Hazards:
    """Yearly hazards of the disease and of the competing event.

    Person i's disease hazard from `ages[k]` to `ages[k + 1]` is
    `disease[stratum[i], k] * relative[i, period[k]]`, and the competing hazard likewise.

    Args:
        ages: K + 1 increasing band edges; the last may be infinite. They are the model's age range.
        disease: baseline hazards, K of them or [strata, K]. NaN at the start or end of a row narrows the
            age range of that stratum. Hazards that do not factor take one stratum a person.
        competing: the same for the competing event. Without it, absolute risk equals pure risk.
        stratum: each person's row of the baselines; needed when there are several rows.
        relative: each person's relative hazard of the disease, or [people, periods] if it changes with age.
        competing_relative: the same for the competing event.
        period: for each band, the column of a two-dimensional relative hazard that applies. By default
            there is a column for each band.
    """

    _details: Mapping[str, Floats] = {}
    """Further columns of `scores`, for the built-in models that have them."""

    def __init__(
        self,
        ages: ArrayLike,
        disease: ArrayLike,
        competing: ArrayLike | None = None,
        *,
        stratum: ArrayLike | None = None,
        relative: ArrayLike = 1.0,
        competing_relative: ArrayLike | None = None,
        period: ArrayLike | None = None,
    ) -> None:
        self._ages = np.array(ages, dtype=np.float64)
        bands = self._ages.size - 1
        _require(self._ages.ndim == 1 and bands > 0 and np.all(np.diff(self._ages) > 0), "ages must increase")
        _require(competing is not None or competing_relative is None, "competing_relative needs competing")
        self._has_competing = competing is not None
        baselines = [
            np.atleast_2d(np.asarray(part, dtype=np.float64))
            for part in (disease, competing)
            if part is not None
        ]
        for baseline in baselines:
            fits = baseline.ndim == 2 and baseline.shape[1] == bands
            _require(fits, f"{bands + 1} ages make {bands} bands, but a baseline has shape {baseline.shape}")
            _require(not np.any((baseline < 0) | np.isinf(baseline)), "a baseline is negative or infinite")
        strata = max(len(baseline) for baseline in baselines)
        _require(all(len(part) in (1, strata) for part in baselines), "the baselines differ in their strata")
        _require(stratum is not None or strata == 1, f"the baselines have {strata} rows, so stratum is needed")
        both = np.zeros((2, strata, bands))
        for cause, baseline in enumerate(baselines):
            both[cause] = baseline

        known = ~np.isnan(both[0] + both[1])
        first, after = known.argmax(axis=1), bands - known[:, ::-1].argmax(axis=1)
        self._has_rates = known.any(axis=1)
        unbroken = known.sum(axis=1) == after - first
        _require(np.all(unbroken | ~self._has_rates), "a baseline has NaN inside its age range")
        self._first_age, self._last_age = self._ages[first], self._ages[after]
        self._baselines = np.where(known, both, 0.0)

        self._stratum = np.asarray(0 if stratum is None else stratum)
        _require(self._stratum.dtype.kind in "iub", "stratum must hold integers")
        given = (relative, 1.0 if competing_relative is None else competing_relative)
        self._relatives = [np.asarray(part, dtype=np.float64) for part in given]
        periods = max(part.shape[1] if part.ndim == 2 else 1 for part in self._relatives)
        if period is None:
            _require(periods in (1, bands), f"relative has {periods} columns for {bands} bands: give period")
            period = np.arange(bands) % periods
        self._period = np.array(period, dtype=np.int64)
        in_range = self._period.shape == (bands,) and np.all((self._period >= 0) & (self._period < periods))
        _require(in_range, f"period must give each of the {bands} bands a column from 0 to {periods - 1}")
        self._periods = periods


class CohortHazards:
    """Hazards with a row for each person of a batch, ready for the kernels."""

    def __init__(self, hazards: Hazards, people: int) -> None:
        def for_each(part: np.ndarray, *columns: int) -> np.ndarray:
            shaped = part[:, None] if part.ndim == 1 and columns else part
            fits = part.ndim == 0 or (
                len(part) == people and shaped.shape[1:] in (columns, (1,) * len(columns))
            )
            _require(
                fits, f"a batch has {people} people, but stratum or a relative hazard has shape {part.shape}"
            )
            return np.array(np.broadcast_to(shaped, (people, *columns)), order="C")

        self.has_competing = hazards._has_competing
        self._first_age, self._last_age = hazards._first_age, hazards._last_age
        stratum = for_each(hazards._stratum).astype(np.int64)
        own, competing = hazards._relatives
        relative, competing_relative = (
            for_each(own, hazards._periods),
            for_each(competing, hazards._periods if competing.ndim > 1 else 1),
        )
        self.valid: Mask = (stratum >= 0) & (stratum < len(self._first_age))
        """Whose stratum has rates, and whose relative hazards are finite and not negative."""
        self.valid &= hazards._has_rates[np.where(self.valid, stratum, 0)]
        for part in (relative, competing_relative):
            self.valid &= ((part >= 0) & (part < LARGEST_RELATIVE)).all(axis=1)
        stratum = np.where(self.valid, stratum, 0).astype(np.int32)
        disease, competing = hazards._baselines
        self.factored = Factored(
            hazards._ages, disease, competing, stratum, hazards._period, relative, competing_relative
        )

    def __getitem__(self, rows: Mask | Ints) -> "CohortHazards":
        some, h = copy(self), self.factored
        some.valid = self.valid[rows]
        some.factored = h._replace(
            stratum=h.stratum[rows], relative=h.relative[rows], competing_relative=h.competing_relative[rows]
        )
        return some

    @property
    def first_age(self) -> Floats:
        return self._first_age[self.factored.stratum]

    @property
    def last_age(self) -> Floats:
        return self._last_age[self.factored.stratum]


def _require(holds: object, fault: str) -> None:
    if not holds:
        raise JobError(f"A model built its Hazards wrongly: {fault}.")
