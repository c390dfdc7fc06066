"""A polygenic score as a relative risk whose mean in the population is 1. Brentnall & Cuzick 2.4.2."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np

from riskspark.core.arrays import Floats
from riskspark.core.errors import InputError, JobError, listing
from riskspark.inputs import values
from riskspark.inputs.people import People, Rejections
from riskspark.inputs.small_tables import load_columns
from riskspark.models.tyrer_cuzick.factors import optional

_PLACE = ("chromosome", "position", "reference_allele", "effect_allele")


class Polygenic:
    def __init__(self, weights: Any, sd: float | None, folder: Path) -> None:
        if sd and weights is not None:
            raise JobError("Give polygenic_sd or polygenic_weights, not both.")
        self._sd, self._variants = sd, dict[str, tuple[float, float]]()
        self.described: dict[str, Any] = {"polygenic_sd": sd} if sd else {}
        if weights is not None:
            self._read(
                *load_columns(
                    weights,
                    folder,
                    "polygenic_weights",
                    ["variant", *_PLACE, "effect_allele_frequency", "log_odds_ratio", "odds_ratio"],
                )
            )
        self.columns = ["polygenic_z"] if sd else list(self._variants)
        self.optional_columns = ["polygenic_relative_risk", *["polygenic_z"] * (not sd)]

    def _read(self, source: str, columns: dict[str, Any]) -> None:
        naming = ("variant",) if "variant" in columns else _PLACE
        if not (
            {*naming, "effect_allele_frequency"} <= columns.keys()
            and columns.keys() & {"log_odds_ratio", "odds_ratio"}
        ):
            raise InputError(
                f"{source} needs the columns variant (or {listing(_PLACE)}), effect_allele_frequency, and "
                f"log_odds_ratio or odds_ratio. It has {listing(columns)}."
            )
        parts = zip(*(values.texts(columns[name]).to_pylist() for name in naming), strict=True)
        names = ["_".join(str(text).strip() for text in part) for part in parts]
        faults = Rejections(len(names))
        table = People(columns, faults, np.empty(len(names)))
        frequency = table.number("effect_allele_frequency", low=0, high=1)
        if "log_odds_ratio" in columns:
            effect = table.number("log_odds_ratio", low=-3, high=3)
        else:
            effect = np.log(table.number("odds_ratio", low=0.05, high=20))
        table.reject([name in names[:k] for k, name in enumerate(names)], naming[0], "listed twice: keep one")
        faults.refuse(source, columns)
        log_mean = 2 * np.log1p(frequency * np.expm1(effect))  # under Hardy-Weinberg, with two copies squaring
        self._variants = dict(zip(names, zip(effect.tolist(), log_mean.tolist(), strict=True), strict=True))
        digest = hashlib.sha256(repr(self._variants).encode()).hexdigest()
        self.described = {"polygenic_weights": {"source": source, "variants": len(names), "sha256": digest}}

    def relative_risk(self, people: People) -> Floats:
        given, z = (
            optional(people, "polygenic_relative_risk", 0.01, 100),
            optional(people, "polygenic_z", -10, 10),
        )
        if self._sd:
            log_risk, known = np.nan_to_num(self._sd * z - self._sd**2 / 2), ~np.isnan(z)
        else:
            people.reject(~np.isnan(z), "polygenic_z", "it needs the model's key polygenic_sd: set that")
            log_risk, typed = np.zeros(len(people)), np.zeros(len(people))
            for variant, (effect, log_mean) in self._variants.items():
                copies = optional(people, variant, 0, 2)
                log_risk, typed = (
                    log_risk + np.nan_to_num(effect * copies - log_mean),
                    typed + ~np.isnan(copies),
                )
            known = typed > 0
            people.note(
                known & (typed < len(self._variants)), "A missing genotype was given the population's risk"
            )
        people.reject(
            known & ~np.isnan(given),
            "polygenic_relative_risk",
            "she has a score by other columns too: keep one",
        )
        return np.exp(log_risk) * np.nan_to_num(given, nan=1.0)
