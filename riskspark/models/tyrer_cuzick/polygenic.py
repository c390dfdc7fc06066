"""A polygenic score as a relative risk whose mean in the population is 1.

From genotypes, by Brentnall & Cuzick 2020, section 2.4.2, it is the product over independent variants of

    OR^copies / (1 - p + p OR)^2,

where OR is the odds ratio for one copy of the effect allele and p is its frequency. The denominator is the mean
of the numerator under the Hardy-Weinberg law. A missing genotype gives the factor 1.

From a standard normal score z, it is exp(sd z - sd^2 / 2). The cohort may also give the relative risk itself.
"""

import hashlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from riskspark.core.arrays import Floats, Mask
from riskspark.core.errors import InputError, JobError, listing
from riskspark.inputs import values
from riskspark.inputs.people import People, Rejections
from riskspark.inputs.small_tables import load_columns
from riskspark.models.tyrer_cuzick.questions import optional_number

_PLACE_COLUMNS = ("chromosome", "position", "reference_allele", "effect_allele")
"""Without a column `variant`, these name a variant, as in `1_10566215_A_G`."""
_WEIGHT_COLUMNS = ("variant", *_PLACE_COLUMNS, "effect_allele_frequency", "log_odds_ratio", "odds_ratio")


class _Variant(NamedTuple):
    """The logarithms of OR and of (1 - p + p OR)^2."""

    log_odds_ratio: float
    log_mean: float


class _Score(NamedTuple):
    """Each woman's log relative risk, and whether she has a score. It is 0 if she has none."""

    log_relative_risk: Floats
    is_known: Mask


class Polygenic:
    """The relative risk from a polygenic score, in whichever form the model's keys and the cohort give it."""

    columns: list[str]
    """The columns that the cohort must have."""
    optional_columns: list[str]
    description: dict[str, Any]
    """What the table `runs` records of it."""

    def __init__(self, weights: object, sd: float | None, folder: Path) -> None:
        if sd and weights is not None:
            raise JobError("Give polygenic_sd or polygenic_weights, not both.")
        self._sd = sd
        self._variants: dict[str, _Variant] = {}
        self.description = {}
        if weights is not None:
            source, columns = load_columns(weights, folder, "polygenic_weights", _WEIGHT_COLUMNS)
            self._variants = _read_variants(source, columns)
            table = {"source": source, "variants": len(self._variants), "sha256": _digest(self._variants)}
            self.description = {"polygenic_weights": table}
        if sd:
            self.description = {"polygenic_sd": sd}
            self.columns = ["polygenic_z"]
            self.optional_columns = ["polygenic_relative_risk"]
        else:
            self.columns = list(self._variants)
            self.optional_columns = ["polygenic_relative_risk", "polygenic_z"]

    def relative_risk(self, people: People) -> Floats:
        """Return each woman's relative risk, or 1 if she has no score. One who has two is rejected."""
        stated = optional_number(people, "polygenic_relative_risk", 0.01, 100)
        z = optional_number(people, "polygenic_z", -10, 10)
        if self._sd:
            score = _Score(np.nan_to_num(self._sd * z - self._sd**2 / 2), ~np.isnan(z))
        else:
            people.reject(~np.isnan(z), "polygenic_z", "it needs the model's key polygenic_sd: set that")
            score = self._from_genotypes(people)
        reason = "she has a score by other columns too: keep one"
        people.reject(score.is_known & ~np.isnan(stated), "polygenic_relative_risk", reason)
        return np.exp(score.log_relative_risk) * np.nan_to_num(stated, nan=1.0)

    def _from_genotypes(self, people: People) -> _Score:
        """Add the logarithms of the variants' factors."""
        log_relative_risk = np.zeros(len(people))
        genotyped = np.zeros(len(people), dtype=np.int64)
        for column, variant in self._variants.items():
            copies = optional_number(people, column, 0, 2)
            log_relative_risk += np.nan_to_num(variant.log_odds_ratio * copies - variant.log_mean)
            genotyped += ~np.isnan(copies)
        is_incomplete = (genotyped > 0) & (genotyped < len(self._variants))
        people.note(is_incomplete, "A missing genotype was given the population's risk")
        return _Score(log_relative_risk, genotyped > 0)


def _read_variants(source: str, columns: dict[str, pa.Array]) -> dict[str, _Variant]:
    """Read a table of weights. Each variant is keyed by the cohort's column of its genotypes."""
    naming_columns = ("variant",) if "variant" in columns else _PLACE_COLUMNS
    has_names = all(name in columns for name in naming_columns)
    has_effects = "log_odds_ratio" in columns or "odds_ratio" in columns
    if not (has_names and has_effects and "effect_allele_frequency" in columns):
        raise InputError(
            f"{source} needs the columns variant (or {listing(_PLACE_COLUMNS)}), effect_allele_frequency, "
            f"and log_odds_ratio or odds_ratio. It has {listing(columns)}."
        )
    texts = [values.texts(columns[name]).to_pylist() for name in naming_columns]
    names = [_variant_name(parts) for parts in zip(*texts, strict=True)]

    table = People(columns, Rejections(len(names)), np.empty(len(names)))
    frequency = table.number("effect_allele_frequency", low=0, high=1)
    if "log_odds_ratio" in columns:
        log_odds_ratio = table.number("log_odds_ratio", low=-3, high=3)
    else:
        log_odds_ratio = np.log(table.number("odds_ratio", low=0.05, high=20))
    is_repeat = np.ones(len(names), dtype=bool)
    _, first_rows = np.unique(names, return_index=True)
    is_repeat[first_rows] = False
    table.reject(is_repeat, naming_columns[0], "listed twice: keep one")
    table.rejections.refuse(source, columns)

    log_mean = 2 * np.log1p(frequency * np.expm1(log_odds_ratio))
    return {name: _Variant(float(log_odds_ratio[row]), float(log_mean[row])) for row, name in enumerate(names)}


def _variant_name(parts: tuple[str | None, ...]) -> str:
    return "_".join(str(part).strip() for part in parts)


def _digest(variants: dict[str, _Variant]) -> str:
    """Return a fingerprint of the weights. Stored runs hold it, so the text that it hashes must not change."""
    plain = {name: tuple(variant) for name, variant in variants.items()}
    return hashlib.sha256(repr(plain).encode()).hexdigest()
