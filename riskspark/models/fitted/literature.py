"""Published log relative risks, matched by name to the columns of a formula."""

import json
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from riskspark.core.arrays import Floats
from riskspark.core.errors import InputError, JobError, listing, suggest
from riskspark.core.locations import located
from riskspark.core.settings import FormulaText, Settings
from riskspark.formulas.factors import Factor
from riskspark.formulas.formula import Formula, Predictor
from riskspark.formulas.reading import Seen
from riskspark.formulas.time_scale import TimeScale, check_variables
from riskspark.inputs import values
from riskspark.inputs.dialect import decoded
from riskspark.inputs.small_tables import load_columns, names_a_file
from riskspark.models.fitted.proportional import CauseSpecific
from riskspark.models.fitted.reference import Reference
from riskspark.models.fitted.registry import Registry, RegistryKeys

_ESTIMATES = ("estimate", "log_odds_ratio", "log_relative_risk", "log_hazard_ratio")


class Published(Settings):
    """A coefficient from a paper. A plain number is one without an error."""

    estimate: float
    se: float | None = Field(default=None, ge=0)
    codes: dict[float, float] | None = None
    """The controls at each code above 0 of a published ordinal term, where the local one is only yes or no."""

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        return super()._known_keys(given if isinstance(given, Mapping | cls) else {"estimate": given})  # type: ignore[operator]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.codes is not None and (min([*self.codes, *self.codes.values()], default=0) <= 0):
            raise ValueError("codes gives the number of controls at each code above 0, as in {1: 500, 2: 200}")
        return self

    @property
    def scale(self) -> float:
        """The mean code among the exposed controls, as in Pastor-Barriuso's appendix."""
        return float(np.average(list(self.codes), weights=list(self.codes.values()))) if self.codes else 1.0


def term_key(name: str) -> frozenset[str]:
    """The same for any order of a product, any spacing, and patsy's way to name a level."""
    parts, depth = [""], 0
    for letter in name:
        depth += (letter in "([") - (letter in ")]")
        parts[-1:] = [parts[-1], ""] if letter == ":" and not depth else [parts[-1] + letter]
    found = set()
    for part in (re.sub(r"^C\(\s*([^,)]+).*?\)\[(?:T\.)?", r"\1[", part.strip()) for part in parts):
        level = re.fullmatch(r"([^(\[]*)\[(?:T\.)?(.*)\]", part)
        found.add(re.sub(r"[\s`]", "", f"{level[1]}[{values.spelling(level[2])}]" if level else part))
    return frozenset(found)


def positions(given: Mapping[str, Any], names: list[str], key: str) -> list[int]:
    """Where each of the given terms is among a formula's."""
    known = {term_key(name): at for at, name in enumerate(names)}
    for name in (name for name in given if term_key(name) not in known):
        raise JobError(
            f"{key}: the formula has no term {name!r}.{suggest(name, names)} It has {listing(names)}."
        )
    found = [known[term_key(name)] for name in given]
    if len(set(found)) < len(found):
        raise JobError(f"{key} gives a term twice: keep one.")
    return found


def _from_table(given: Any, folder: Path) -> dict[str, Any]:
    """With a column `term`; or with variable and level, and variable2 and level2 for a product."""
    source, arrays = load_columns(
        given, folder, "coefficients", [*_ESTIMATES, "term", "se", "variable", "level", "variable2", "level2"]
    )
    columns = {
        name: [(it or "").strip() for it in values.texts(each).to_pylist()] for name, each in arrays.items()
    }
    estimate = next((name for name in _ESTIMATES if name in columns), None)
    if estimate is None or not {"term", "variable"} & columns.keys():
        raise InputError(f"{source} needs the columns term and estimate. It has {listing(columns)}.")
    found = {}
    for row in (dict(zip(columns, each, strict=True)) for each in zip(*columns.values(), strict=True)):
        pairs = [(row.get(f"variable{n}"), row.get(f"level{n}")) for n in ("", "2")]
        name = row.get("term") or ":".join(f"{v}[{level}]" if level else v for v, level in pairs if v)
        if name in found:
            raise InputError(f"{source} gives the term {name} twice: keep one.")
        found[name] = {"estimate": row[estimate], "se": row.get("se") or None}
    return found


def read_coefficients(given: Any, folder: Path, key: str) -> dict[str, Published]:
    if isinstance(given, str | Path) and str(given).endswith(".json"):
        try:
            given = dict(json.loads(decoded(Path(source := located(str(given), folder)).read_bytes(), source)))
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"Cannot read {source} as JSON with a number for each term: {error}") from None
    terms = given if isinstance(given, Mapping) and not names_a_file(given) else _from_table(given, folder)
    return {str(name): Published.parse(each, f"{key}.{name}") for name, each in terms.items()}


class Coefficients:
    """A formula, and a coefficient for each of its columns."""

    def __init__(self, text: str, given: Any, folder: Path, key: str, intercept: bool = False) -> None:
        self._given, self._key, self._first = (
            read_coefficients(given, folder, key),
            key,
            ["intercept"] * intercept,
        )
        self._parts = {part for name in self._given for part in term_key(name)}
        self.formula = Formula.parse(text, {part.partition("[")[0] for part in self._parts if "[" in part})
        for factor in (it for it in self.formula.factors if it.kind == "spline" and not it.knots):
            raise JobError(f"{factor.text}: published coefficients need their knots, as in knots=[20, 25, 32].")

    def _with_reference_level(self, factor: Factor, seen: Seen) -> Factor:
        """Unless the formula says, it is the one level that has no coefficient."""
        if factor.kind != "C" or factor.levels or factor.reference is not None:
            return seen.factor(factor)
        levels = values.distinct(seen.levels[factor.name])
        named = [part.partition("[")[2][:-1] for part in self._parts if part.startswith(f"{factor.name}[")]
        bare = [level for level in levels if not term_key(f"{factor.name}[{level}]") <= self._parts]
        if len(bare) != 1:
            raise JobError(
                f"Of the levels of {factor.name}, one must have no coefficient, not {listing(bare) or 'none'}. "
                f"Name them in the formula, the reference first: C({factor.name}, levels=[...])."
            )
        absent = [
            level
            for level in sorted(named)
            if not any(term_key(f"x[{level}]") == term_key(f"x[{it}]") for it in levels)
        ]
        return factor.fixed(levels=[*bare, *(level for level in levels if level not in bare), *absent])

    def matched(
        self, seen: Seen, absorbed: Collection[str] = (), matrix: list[list[float]] | None = None
    ) -> tuple[Formula, Floats, Floats]:
        """The fixed formula; and in its order, after any intercept, the coefficients and their covariance."""
        formula = self.formula.fixed(
            [self._with_reference_level(it, seen) for it in self.formula.factors], absorbed
        )
        names = [*self._first, *formula.names]
        at, size = positions(self._given, names, self._key), len(names)
        if lacking := [name for k, name in enumerate(names) if k not in at]:
            raise JobError(f"{self._key}: give one for {listing(lacking)}; 0 if it has no effect.")
        given, order = list(self._given.values()), np.argsort(at).astype(np.int64)
        scale, covariance = np.array([it.scale for it in given]), np.diag([(it.se or 0.0) ** 2 for it in given])
        if matrix is not None:
            square = len(matrix) == size and {len(row) for row in matrix} == {size}
            if covariance.any() or not (square and np.allclose(matrix, np.transpose(matrix))):
                raise JobError(f"covariance must be symmetric, {size} by {size}, and given in place of any se.")
            covariance = np.array(matrix)
            if np.linalg.eigvalsh(covariance)[0] < -1e-6 * np.trace(covariance):
                raise JobError("covariance gives some sum of the coefficients a negative variance: check it.")
        beta = np.array([it.estimate for it in given]) * scale
        return formula, beta[order], (covariance * np.outer(scale, scale))[np.ix_(order, order)]


class Literature:
    """The model `relative_risks`. With a reference population it needs no cohort, so any job can build it."""

    class Keys(RegistryKeys):
        formula: FormulaText
        coefficients: Any
        covariance: list[list[float]] | None = None
        rates: Any

    def __init__(self, keys: Keys, folder: Path) -> None:
        self.keys, self._folder = keys, folder
        self._coefficients = Coefficients(keys.formula, keys.coefficients, folder, "coefficients")
        self.formula = self._coefficients.formula
        check_variables(self.formula, "age")
        self.registry = Registry.read(keys, keys.by, folder)
        self.clock = TimeScale.of("age", [self.formula], *self.registry.edges[[0, -1]])

    def predictor(self, seen: Seen) -> tuple[Predictor, Floats]:
        """With the coefficients' covariance."""
        formula, beta, covariance = self._coefficients.matched(
            seen, [self.clock.variable], self.keys.covariance
        )
        return Predictor(formula, beta, 0 * beta), covariance

    @property
    def notes(self) -> list[str]:
        if not self.keys.risk_intervals or self.keys.covariance:
            return []
        return ["its intervals take the published coefficients as independent, and those without `se` as exact"]

    def reference(self, formula: Formula) -> Reference | None:
        given = self.keys.reference
        return None if given is None else Reference.read(given, self._folder, formula, self.registry.strata)

    def by_reference(self) -> tuple[CauseSpecific, Floats]:
        """With the coefficients' covariance."""
        unfixed = self.reference(self.formula)
        assert unfixed is not None
        predictor, covariance = self.predictor(Seen.of([self.formula], unfixed.variables))
        wanted = covariance if self.keys.risk_intervals else None
        model = self.registry.by_reference("relative_risks", self.clock, predictor, unfixed, wanted)
        model.notes = [*model.notes, *self.notes]
        return model, covariance
