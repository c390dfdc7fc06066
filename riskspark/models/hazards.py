"""What a model answers with: the cause-specific hazards of a batch of people.

Hazards are piecewise constant in age, and are stored as a baseline times a relative hazard. Every array has
an axis of causes. The first cause is the disease, which is the one of interest, and the others compete with it.

A model returns `Hazards`, in whatever shapes are convenient. `CohortHazards` checks them against the batch
and gives each person a row, which is the form that the kernels and the statistics take.
"""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from riskspark.core.arrays import Floats, Ints, Mask
from riskspark.core.errors import JobError, listing
from riskspark.kernels.hazards import Factored, integrate

LARGEST_RELATIVE = 1e100
"""A relative hazard this large is taken for an overflow."""

CARRIER_COLUMNS = ("brca1_probability", "brca2_probability", "other_gene_probability")
"""The columns of the table `scores` that hazards can fill through `extra_scores`."""

Scores = dict[str, Floats]
"""Some columns of the table `scores`, for one model and horizon, with a value for each person."""

Projection = Callable[[Mask, Floats], Scores]
"""Takes a mask of the batch's people and, for those people, years from entry. Returns their scores."""


class Hazards:
    """The yearly hazards of the disease and of the competing event, for a batch of people.

    Person i's hazard of the disease from `ages[k]` to `ages[k + 1]` is

        disease[stratum[i], k] * relative[i, period[k]]

    and her competing hazard is made likewise. In this example the sexes have their own baselines, smoking
    doubles the hazard of the disease from age 60, and it triples mortality at every age:

        sex = people.category("sex", ["female", "male"])
        smoker = people.category("smoker", ["no", "yes"])
        hazards = riskspark.Hazards(
            ages=[40, 50, 60, 90],
            disease=[[0.001, 0.002, 0.004], [0.002, 0.003, 0.006]],
            competing=[0.002, 0.005, 0.03],
            stratum=sex,
            relative=np.column_stack([np.ones(len(people)), 1 + smoker]),
            period=[0, 0, 1],
            competing_relative=1 + 2 * smoker,
        )

    Args:
        ages: The K + 1 increasing edges of K bands. The last may be infinite. They are the model's age range.
        disease: The baseline hazards of the disease: K of them, or an array [stratum, K]. NaN at the start or
            the end of a row narrows the age range of that stratum. Hazards that are no baseline times a
            relative hazard take one stratum for each person.
        competing: The same for the competing event. Without it, absolute risk equals pure risk.
        stratum: Each person's row of the baselines. It is needed when there are several rows.
        relative: Each person's relative hazard of the disease, or an array [person, period] if it changes
            with age.
        competing_relative: The same for the competing event.
        period: For each band, the column of a two-dimensional relative hazard that applies. By default
            there is a column for each band.
        from_entry: Whether `ages` are years since each person's entry, rather than her age. At a landmark
            those years run on, and the model is shown her age at entry.
        extra_scores: Each person's chance of carrying a variant, under the name of its column in the table
            `scores`: `brca1_probability`, `brca2_probability` or `other_gene_probability`.
        projection: For a model that knows more than its hazards tell, such as standard errors. It is called
            with a mask of the batch's people and with their years from entry to the horizon, and returns
            columns of `scores` for those people. If these include `absolute_risk`, the hazards are not
            integrated for `scores`.
    """

    ages: Floats
    """The edges of the bands."""
    baselines: Floats
    """The baseline hazards as [cause, stratum, band]. Outside a stratum's age range, every cause has NaN."""
    stratum: Ints
    """Each person's row of the baselines, or one row for everyone."""
    relatives: tuple[Floats, ...]
    """For each cause, the relative hazards: one number, [person] or [person, period]."""
    period: Ints
    """For each band, the column of the relative hazards that applies."""
    from_entry: bool
    """Whether `ages` are years since entry."""
    years_elapsed: Floats | None = None
    """With `from_entry`, each person's years since entry when her risk starts. riskspark sets it."""
    extra_scores: Scores
    """Columns of `scores` that are the same at every horizon."""
    projection: Projection | None
    """The model's own way to its scores, if it has one."""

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
        from_entry: bool = False,
        extra_scores: Mapping[str, ArrayLike] | None = None,
        projection: Projection | None = None,
    ) -> None:
        _require(competing is not None or competing_relative is None, "competing_relative needs competing")
        baselines = [disease]
        relatives = [relative]
        if competing is not None:
            baselines.append(competing)
            relatives.append(1.0 if competing_relative is None else competing_relative)
        self._set_causes(ages, baselines, relatives, stratum, period)
        self.from_entry = from_entry
        self.extra_scores = _checked_extra_scores(extra_scores or {})
        self.projection = projection

    def _set_causes(
        self,
        ages: ArrayLike,
        baselines: Sequence[ArrayLike],
        relatives: Sequence[ArrayLike],
        stratum: ArrayLike | None,
        period: ArrayLike | None,
    ) -> None:
        """Check and keep a baseline and a relative hazard for each cause."""
        self.ages = np.array(ages, dtype=np.float64)
        bands = self.ages.size - 1
        _require(self.ages.ndim == 1 and bands > 0 and np.all(np.diff(self.ages) > 0), "ages must increase")
        self.baselines = _checked_baselines(baselines, bands)

        strata = self.baselines.shape[1]
        _require(stratum is not None or strata == 1, f"the baselines have {strata} rows, so stratum is needed")
        self.stratum = np.asarray(0 if stratum is None else stratum)
        _require(self.stratum.dtype.kind in "iub", "stratum must hold integers")

        _require(len(relatives) == len(baselines), "each cause needs one baseline and one relative hazard")
        self.relatives = tuple(np.asarray(relative, dtype=np.float64) for relative in relatives)
        self.period = _checked_period(period, bands, count_periods(self.relatives))


class HazardsByCause(Hazards):
    """Hazards that are given as a baseline and a relative hazard for each of any number of causes.

    The first cause is the one of interest. The other arguments are those of `Hazards`.
    """

    def __init__(
        self,
        ages: ArrayLike,
        baselines: Sequence[ArrayLike] | Floats,
        relatives: Sequence[ArrayLike],
        *,
        stratum: ArrayLike | None = None,
        period: ArrayLike | None = None,
        from_entry: bool = False,
        extra_scores: Mapping[str, ArrayLike] | None = None,
        projection: Projection | None = None,
    ) -> None:
        self._set_causes(ages, list(baselines), relatives, stratum, period)
        self.from_entry = from_entry
        self.extra_scores = _checked_extra_scores(extra_scores or {})
        self.projection = projection


class BandRange(NamedTuple):
    """Each stratum's first band with a hazard, and the band after its last."""

    first: Ints
    after: Ints

    @classmethod
    def of(cls, known: Mask) -> "BandRange":
        """Find them from whether each [stratum, band] has a hazard. A stratum with none gets every band."""
        return cls(first=known.argmax(axis=1), after=known.shape[1] - known[:, ::-1].argmax(axis=1))


def count_periods(relatives: Sequence[Floats]) -> int:
    """Return the number of periods among which these relative hazards differ."""
    return max(relative.shape[1] if relative.ndim == 2 else 1 for relative in relatives)


class CohortHazards:
    """Hazards with a row for each person of a batch, ready for the kernels.

    There are always at least two causes here: a model without a competing hazard gets one of zero.
    """

    factored: Factored
    """The arrays that the kernels take."""
    valid: Mask
    """Whether each person's stratum has rates, and her relative hazards are finite and not negative."""
    has_competing: bool
    """Whether the model gave a competing hazard."""
    stratum_span: Floats
    """Where each stratum's hazards start and end on the model's time scale, as [2, stratum]."""
    origin: Floats | None
    """The age at which each person's time scale starts, if that is years since entry."""

    def __init__(self, hazards: Hazards, entry_age: Floats) -> None:
        people = len(entry_age)
        self.has_competing = len(hazards.baselines) > 1
        years_elapsed = np.empty(0)
        self.origin = None
        if hazards.from_entry:
            years_elapsed = np.zeros(people) if hazards.years_elapsed is None else hazards.years_elapsed
            self.origin = entry_age - years_elapsed
        for name, values in hazards.extra_scores.items():
            _require(values.shape == (people,), f"a batch has {people} people, but {name} has {values.shape}")

        known = ~np.isnan(hazards.baselines[0])
        self.stratum_span = hazards.ages[np.array(BandRange.of(known))]
        baselines = list(hazards.baselines if known.all() else np.where(known, hazards.baselines, 0.0))

        stratum = _for_each_person(hazards.stratum, (people,)).astype(np.int64)
        relatives = _relatives_for_each_person(hazards.relatives, people)
        self.valid = (stratum >= 0) & (stratum < len(known))
        self.valid &= known.any(axis=1)[np.where(self.valid, stratum, 0)]
        for relative in relatives:
            self.valid &= ((relative >= 0) & (relative < LARGEST_RELATIVE)).all(axis=1)

        if not self.has_competing:
            baselines.append(np.zeros(known.shape))
            relatives.append(np.ones((people, 1)))
        self.factored = Factored(
            ages=hazards.ages,
            baselines=tuple(baselines),
            stratum=np.where(self.valid, stratum, 0).astype(np.int32),
            period=hazards.period,
            relatives=tuple(relatives),
            from_entry=hazards.from_entry,
            years_elapsed=years_elapsed,
        )

    def __getitem__(self, rows: Mask | Ints) -> "CohortHazards":
        subset = copy(self)
        subset.factored = self.factored.for_people(rows)
        subset.valid = self.valid[rows]
        subset.origin = None if self.origin is None else self.origin[rows]
        return subset

    @classmethod
    def joined(cls, parts: Sequence["CohortHazards"]) -> "CohortHazards":
        """Return the people of several batches, whose hazards share their bands but perhaps no baseline."""
        whole = copy(parts[0])
        whole.factored = Factored.joined([part.factored for part in parts])
        whole.valid = np.concatenate([part.valid for part in parts])
        whole.stratum_span = np.concatenate([part.stratum_span for part in parts], axis=1)
        origins = [part.origin for part in parts if part.origin is not None]
        whole.origin = np.concatenate(origins) if origins else None
        return whole

    @property
    def from_entry(self) -> bool:
        """Whether the model's time scale is years since entry, rather than age."""
        return self.factored.from_entry

    @property
    def span(self) -> tuple[Floats, Floats]:
        """Where each person's hazards start and end, on the model's time scale."""
        starts, ends = self.stratum_span
        return starts[self.factored.stratum], ends[self.factored.stratum]

    @property
    def first_age(self) -> Floats:
        """The age from which each person has hazards."""
        return self._as_age(self.stratum_span[0])

    @property
    def last_age(self) -> Floats:
        """The age up to which each person has hazards."""
        return self._as_age(self.stratum_span[1])

    def _as_age(self, time_by_stratum: Floats) -> Floats:
        """Return each person's age at a time of her stratum on the model's time scale."""
        time = time_by_stratum[self.factored.stratum]
        return time if self.origin is None else time + self.origin


def as_scores(cumulative_hazard: Floats, absolute_risk: Floats, has_competing: bool) -> Scores:
    """Return the columns of `scores`, from cumulative hazards and absolute risks as [cause, person].

    Without a competing hazard, the pure risk is the absolute risk. With one it is 1 - exp(-cumulative hazard),
    or the absolute risk if that is larger, as a product-limit risk can be where a baseline has large steps.
    The competing columns add up every cause but the first.
    """
    pure_risk = absolute_risk[0].copy()
    if has_competing:
        pure_risk = np.maximum(pure_risk, -np.expm1(-cumulative_hazard[0]))
    scores = {
        "absolute_risk": absolute_risk[0],
        "pure_risk": pure_risk,
        "cumulative_hazard": cumulative_hazard[0],
    }
    if has_competing:
        scores["competing_absolute_risk"] = reduce(np.add, absolute_risk[1:])
        scores["competing_cumulative_hazard"] = reduce(np.add, cumulative_hazard[1:])
    return scores


def projected(answer: Hazards, hazards: CohortHazards, rows: Mask, entry_age: Floats, years: Floats) -> Scores:
    """Return the scores over `years` from entry of some `rows` of a batch.

    `answer` is what the model returned for the whole batch. The other arguments are of those rows alone.
    """
    own_scores = answer.projection(rows, years) if answer.projection else {}
    if "absolute_risk" in own_scores:
        return own_scores
    cumulative_hazard, absolute_risk = integrate(hazards.factored, entry_age, years)
    return as_scores(cumulative_hazard, absolute_risk, hazards.has_competing) | own_scores


def _relatives_for_each_person(relatives: Sequence[Floats], people: int) -> list[Floats]:
    """Return each cause's relative hazards as [person, period].

    A competing cause whose relative hazard is constant keeps a single column, which saves memory.
    """
    periods = count_periods(relatives)
    by_cause = [_for_each_person(relatives[0], (people, periods))]
    for relative in relatives[1:]:
        by_cause.append(_for_each_person(relative, (people, periods if relative.ndim > 1 else 1)))
    return by_cause


def _for_each_person(values: NDArray[Any], shape: tuple[int, ...]) -> NDArray[Any]:
    """Return a new array of this shape, from one value for everyone, one for each person, or a full array."""
    people = shape[0]
    one_for_each = (people, 1)[: len(shape)]
    fits = values.shape in ((), (people,), one_for_each, shape)
    _require(fits, f"a batch has {people} people, but stratum or a relative hazard has shape {values.shape}")
    if values.ndim == 1:
        values = values.reshape(one_for_each)
    return np.array(np.broadcast_to(values, shape), order="C")


def _require(holds: object, fault: str) -> None:
    """Raise the error for a model that built its hazards wrongly, unless the condition holds."""
    if not holds:
        raise JobError(f"A model built its Hazards wrongly: {fault}.")


def _checked_baselines(by_cause: Sequence[ArrayLike], bands: int) -> Floats:
    """Return the baselines as [cause, stratum, band], with NaN for every cause where any cause has it."""
    arrays = [np.atleast_2d(np.asarray(baseline, dtype=np.float64)) for baseline in by_cause]
    for baseline in arrays:
        fits = baseline.ndim == 2 and baseline.shape[1] == bands
        _require(fits, f"{bands + 1} ages make {bands} bands, but a baseline has shape {baseline.shape}")
        _require(not np.any((baseline < 0) | np.isinf(baseline)), "a baseline is negative or infinite")
    strata = max(len(baseline) for baseline in arrays)
    _require(all(len(baseline) in (1, strata) for baseline in arrays), "the baselines differ in their strata")

    baselines = np.empty((len(arrays), strata, bands))
    for cause, baseline in enumerate(arrays):
        baselines[cause] = baseline

    known = ~np.isnan(baselines.sum(axis=0))
    band_range = BandRange.of(known)
    unbroken = known.sum(axis=1) == band_range.after - band_range.first
    _require(np.all(unbroken | ~known.any(axis=1)), "a baseline has NaN inside its age range")
    baselines[:, ~known] = np.nan
    return baselines


def _checked_period(period: ArrayLike | None, bands: int, periods: int) -> Ints:
    """Return the column of the relative hazards that applies in each band."""
    if period is None:
        _require(periods in (1, bands), f"relative has {periods} columns for {bands} bands: give period")
        period = np.arange(bands) % periods
    columns = np.array(period, dtype=np.int64)
    in_range = columns.shape == (bands,) and np.all((columns >= 0) & (columns < periods))
    _require(in_range, f"period must give each of the {bands} bands a column from 0 to {periods - 1}")
    return columns


def _checked_extra_scores(extra_scores: Mapping[str, ArrayLike]) -> Scores:
    """Return the extra scores as arrays, if the table `scores` has a column for each."""
    for name in extra_scores:
        _require(name in CARRIER_COLUMNS, f"extra_scores can hold {listing(CARRIER_COLUMNS)}, but not {name!r}")
    return {name: np.asarray(values, dtype=np.float64) for name, values in extra_scores.items()}
