"""The check that one attributable risk AR can serve all the ages of its band.

A model's baseline is a registry's rate times 1 - AR. If risk factors grow commoner with age, so does AR. One
value for all ages then gives the people of a decade, on average, the hazard

    the registry's rate * (1 - AR of the whole band) / (1 - AR of the decade)

The check estimates that factor in each decade of age.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from riskspark.core.arrays import OLDEST_AGE, Floats, Ints, over
from riskspark.core.checks import CheckSpec, define_check
from riskspark.core.notes import Note
from riskspark.formulas.formula import ATTAINED_AGE, Predictor
from riskspark.inputs import values
from riskspark.inputs.body_weight import reference_weight_warnings
from riskspark.inputs.small_tables import load_columns
from riskspark.kernels.sums import total_by
from riskspark.models.fitted.reference import ANY_AGE, Reference

DECADES = np.arange(10, OLDEST_AGE, 10)
FACTOR_THAT_MATTERS = 1.1
STANDARD_ERRORS = 3.0
FEWEST_PEOPLE = 30
SMALLEST_SHARE = 0.02

AGE_COLUMNS = ("entry_age", "age")
"""The names under which a reference population may have its ages."""

VARIES_WITH_AGE = "Its attributable risk is one number across ages at which the risk factors differ"
"""The opening words of the warning, by which a saved model finds it among its notes, and repeats it."""

ATTRIBUTABLE_RISK_VARIES = define_check(
    CheckSpec(
        name="attributable_risk_varies_with_age",
        fires_when="In some decade of age, 1 - AR differs from the value that the model uses there by a factor "
        f"of {FACTOR_THAT_MATTERS:g} or more, and by {STANDARD_ERRORS:g} standard errors. The decade must have "
        f"{FEWEST_PEOPLE} of the people or cases that AR comes from, and {SMALLEST_SHARE:.0%} of those in its "
        "band. A `reference` population is checked only if it has a column `entry_age` or `age`.",
        puts_in_doubt="The model's absolute risks are too high at some ages, and too low at others.",
        remedy="Cut the attributable risk into bands of age, with `attributable_risk_ages`.",
    )
)

_FOR_A_FIT = "Set attributable_risk_ages: {cuts}."
_FOR_A_REFERENCE = (
    "A `reference` stands for every age alike. Give those people as the input of a fit, "
    "with attributable_risk: population and attributable_risk_ages: {cuts}."
)


@dataclass(frozen=True)
class ShareSums:
    """The sums in each group that give 1 - AR = sum(a) / sum(b), and its variance. Those of two batches add."""

    sums: Floats
    """The number of observations, and the sums of a, b, a a, a b and b b, as [6, group]."""

    @classmethod
    def of(cls, group: Ints, groups: int, a: Floats, b: Floats) -> Self:
        """Add up independent observations of the weighted numerator a and denominator b."""
        terms = [(b > 0).astype(np.float64), a, b, a * a, a * b, b * b]
        return cls(np.array([total_by(group, term, groups) for term in terms]))

    def __add__(self, other: "ShareSums") -> "ShareSums":
        return ShareSums(self.sums + other.sums)

    def pooled(self, pool: Ints) -> "ShareSums":
        """Return for each group the sums over all the groups of its pool."""
        return ShareSums(np.array([total_by(pool, row)[pool] for row in self.sums]))

    @property
    def people(self) -> Floats:
        """The number of observations."""
        return self.sums[0]

    @property
    def share(self) -> Floats:
        """1 - AR, which is 0 in an empty group."""
        return over(self.sums[1], self.sums[2])

    @property
    def variance_of_log(self) -> Floats:
        """The variance of log(1 - AR): the sum of (a / sum(a) - b / sum(b))^2."""
        _, a, b, aa, ab, bb = self.sums
        return np.maximum(over(aa, a * a) - 2 * over(ab, a * b) + over(bb, b * b), 0)


@dataclass(frozen=True)
class AgeBands:
    """The ages at which a model's attributable risk changes, and those together with the decades."""

    cuts: Sequence[float]
    finer_cuts: Sequence[float]

    @classmethod
    def of(cls, cuts: Sequence[float], first: float = 0.0, last: float = OLDEST_AGE) -> Self:
        """Cut a model's bands again at each decade between its first age and its last."""
        decades = [age for age in DECADES.tolist() if first < age < last]
        return cls(cuts, sorted({*cuts, *decades}))

    def warnings(self, by_decade: ShareSums, remedy: str = _FOR_A_FIT) -> list[Note]:
        """Return the warning, if it fires. The groups are the finer bands of each stratum in turn."""
        starts = np.array([0.0, *self.finer_cuts])
        ends = np.append(starts[1:], OLDEST_AGE)
        stratum, decade = np.divmod(np.arange(len(by_decade.people)), len(starts))
        band = np.searchsorted(self.cuts, starts, side="right")[decade]
        in_band = by_decade.pooled(stratum * (len(self.cuts) + 1) + band)

        part_of_band = over(by_decade.people, in_band.people)
        can_tell = (by_decade.people >= FEWEST_PEOPLE) & (part_of_band >= SMALLEST_SHARE)
        factor = np.where(can_tell & (by_decade.share > 0), over(in_band.share, by_decade.share), 1.0)

        # Relative risks are skewed, so a decade that lacks the largest ones understates its own variance.
        variance = np.maximum(by_decade.variance_of_log, over(in_band.variance_of_log, part_of_band))
        se = np.sqrt(variance * (1 - part_of_band))
        size = np.abs(np.log(factor))
        fires = (size >= np.log(FACTOR_THAT_MATTERS)) & (size >= STANDARD_ERRORS * se)
        if not fires.any():
            return []

        worst = int(np.argmax(size * fires))
        better_cuts = sorted({*self.cuts, *np.unique(starts[decade[can_tell]])[1:].tolist()})
        warning = ATTRIBUTABLE_RISK_VARIES.warning(
            VARIES_WITH_AGE + ". At the ages {start:g} to {end:g}, the mean of its hazards is {factor:.2f} "
            "times the population's rate, so its absolute risks are in doubt at every age. " + remedy,
            start=starts[decade[worst]],
            end=ends[decade[worst]],
            factor=factor[worst],
            cuts="[" + ", ".join(f"{cut:g}" for cut in better_cuts) + "]",
        )
        return [warning]


def reference_warnings(table: object, folder: Path, reference: Reference, predictor: Predictor) -> list[Note]:
    """Return the warnings about a reference population's weights and ages."""
    return [*reference_weight_warnings(reference.weight), *_age_warnings(table, folder, reference, predictor)]


def _age_warnings(table: object, folder: Path, reference: Reference, predictor: Predictor) -> list[Note]:
    """Warn if a reference population has ages, and its mean relative risk changes with them."""
    _, columns = load_columns(table, folder, "reference", list(AGE_COLUMNS))
    age_column = next((name for name in AGE_COLUMNS if name in columns), None)
    if age_column is None:
        return []
    age, _ = values.numbers(columns[age_column])
    relative_risk = np.exp(predictor(reference.variables.setting(ATTAINED_AGE, ANY_AGE)))
    weight = np.where(np.isnan(age), 0.0, reference.weight)

    age_bands = AgeBands.of(())
    decades = len(age_bands.finer_cuts) + 1
    group = reference.stratum * decades + np.searchsorted(age_bands.finer_cuts, age, side="right")
    sums = ShareSums.of(group, (reference.stratum.max() + 1) * decades, weight, weight * relative_risk)
    return age_bands.warnings(sums, _FOR_A_REFERENCE)
