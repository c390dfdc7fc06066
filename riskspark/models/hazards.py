"""What a model answers with: hazards for a batch of people, piecewise constant in age and stored factored."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from riskspark.core.arrays import Floats, Ints, Mask
from riskspark.core.errors import JobError
from riskspark.kernels.hazards import Factored, integrate

LARGEST_RELATIVE = 1e100

Scores = dict[str, Floats]
"""Some columns of the table `scores`, for one model and horizon."""


def as_scores(hazard: Floats, risk: Floats, competing: bool) -> Scores:
    """From cumulative hazards and absolute risks as [cause, person]."""
    scores = {"absolute_risk": risk[0], "pure_risk": -np.expm1(-hazard[0]), "cumulative_hazard": hazard[0]}
    others = {"competing_absolute_risk": risk[1], "competing_cumulative_hazard": hazard[1]}
    return scores | others if competing else scores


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
    _from_entry = False
    """Whether `ages` are years since entry."""
    _project: Callable[[Mask, Floats], Scores] | None = None
    """A fitted model's own scores for some of the people over some years, in place of the integral."""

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

    def __init__(self, hazards: Hazards, entry_age: Floats) -> None:
        people = len(entry_age)
        self._origin = entry_age if hazards._from_entry else None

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
            hazards._ages,
            disease,
            competing,
            stratum,
            hazards._period,
            relative,
            competing_relative,
            hazards._from_entry,
        )

    def __getitem__(self, rows: Mask | Ints) -> "CohortHazards":
        some, h = copy(self), self.factored
        some.valid, some._origin = self.valid[rows], None if self._origin is None else self._origin[rows]
        some.factored = h._replace(
            stratum=h.stratum[rows], relative=h.relative[rows], competing_relative=h.competing_relative[rows]
        )
        return some

    @classmethod
    def joined(cls, parts: Sequence["CohortHazards"]) -> "CohortHazards":
        """The people of several batches, whose hazards share their bands but perhaps no baseline."""
        whole, each = copy(parts[0]), [part.factored for part in parts]
        assert all(np.array_equal(h.ages, each[0].ages) for h in each)
        if not all(np.array_equal(h.period, each[0].period) for h in each):
            each = [_by_band(h) for h in each]
        for name in ("valid", "_first_age", "_last_age", *["_origin"] * each[0].from_entry):
            setattr(whole, name, np.concatenate([getattr(part, name) for part in parts]))
        before = np.cumsum([0, *(len(h.disease) for h in each)], dtype=np.int32)
        each = [h._replace(stratum=h.stratum + rows) for h, rows in zip(each, before, strict=False)]
        names = ("disease", "competing", "stratum", "relative", "competing_relative")
        stacked: dict[str, Any] = {name: np.concatenate([getattr(h, name) for h in each]) for name in names}
        whole.factored = each[0]._replace(**stacked)
        return whole

    @property
    def span(self) -> tuple[Floats, Floats]:
        """Where each person's hazards start and end, on the model's own clock."""
        return self._first_age[self.factored.stratum], self._last_age[self.factored.stratum]

    @property
    def first_age(self) -> Floats:
        return self.span[0] + (0 if self._origin is None else self._origin)

    @property
    def last_age(self) -> Floats:
        return self.span[1] + (0 if self._origin is None else self._origin)


def projected(given: Hazards, hazards: CohortHazards, rows: Mask, entry_age: Floats, years: Floats) -> Scores:
    """The scores of some `rows` of what a model gave; the other arguments are of those rows alone."""
    own = given._project(rows, years) if given._project else {}
    if "absolute_risk" in own:
        return own
    return as_scores(*integrate(hazards.factored, entry_age, years), hazards.has_competing) | own


def _by_band(h: Factored) -> Factored:
    """With a period for each band."""
    own, competing = (
        np.ascontiguousarray(part[:, np.minimum(h.period, part.shape[1] - 1)])
        for part in (h.relative, h.competing_relative)
    )
    return h._replace(period=np.arange(len(h.period)), relative=own, competing_relative=competing)


def _require(holds: object, fault: str) -> None:
    if not holds:
        raise JobError(f"A model built its Hazards wrongly: {fault}.")
