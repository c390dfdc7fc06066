"""Published log relative risks, matched by name to the columns of a formula."""

import json
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from riskspark.core.arrays import Floats
from riskspark.core.errors import InputError, JobError, listing, suggest
from riskspark.core.locations import located
from riskspark.core.notes import Note
from riskspark.core.settings import FormulaText, Settings
from riskspark.formulas.factor_values import FactorValues
from riskspark.formulas.factors import Factor
from riskspark.formulas.formula import Formula, Predictor
from riskspark.formulas.time_scale import TimeScale, check_variables
from riskspark.inputs import values
from riskspark.inputs.encodings import decoded
from riskspark.inputs.small_tables import names_a_table
from riskspark.models.fitted.age_bands import reference_warnings
from riskspark.models.fitted.coefficient_table import read_coefficient_table
from riskspark.models.fitted.proportional import CauseSpecific
from riskspark.models.fitted.reference import Reference
from riskspark.models.fitted.registry import Registry, RegistryKeys, refuse_entry_age

ROUNDING_OF_COVARIANCE = 1e-6
"""A published covariance may have an eigenvalue this far below zero, relative to its trace."""

_ROUNDING_OF_VARIANCES = 0.25
"""A table's squared standard errors may differ from a covariance's diagonal by this share."""

_PATSY_CATEGORY = re.compile(r"^C\(\s*([^,)]+).*?\)\[(?:T\.)?")
"""Matches `C(parity, levels=...)[T.` and captures `parity`."""
_LEVEL = re.compile(r"(?P<variable>[^(\[]*)\[(?:T\.)?(?P<level>.*)\]")
"""Matches `parity[2]` and `parity[T.2]`."""


class Published(Settings):
    """A coefficient from a paper. A plain number is one without a standard error."""

    estimate: float
    """The log relative risk."""
    se: float | None = Field(default=None, ge=0)
    """Its standard error."""
    codes: dict[float, float] | None = None
    """The number of controls at each code above 0 of a published ordinal term, for a local term that is only
    yes or no. The estimate is multiplied by their mean code."""

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, entry: Any) -> Any:
        """Take a plain number as the estimate."""
        keys = entry if isinstance(entry, Mapping | cls) else {"estimate": entry}
        return super()._known_keys(keys)  # type: ignore[operator]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        """Refuse codes, or counts of them, that are not positive."""
        if self.codes is not None and min([*self.codes, *self.codes.values()], default=0) <= 0:
            raise ValueError("codes gives the number of controls at each code above 0, as in {1: 500, 2: 200}")
        return self

    @property
    def scale(self) -> float:
        """The mean code among the exposed controls, as in Pastor-Barriuso's appendix; without codes, 1."""
        if not self.codes:
            return 1.0
        return float(np.average(list(self.codes), weights=list(self.codes.values())))


def term_key(name: str) -> frozenset[str]:
    """Return a term's factors in a form that ignores their order, spacing and patsy's way to name a level."""
    return frozenset(_plain_factor(factor) for factor in _factors_of(name))


def _factors_of(term: str) -> list[str]:
    """Split a term at each colon that is outside brackets."""
    factors = [""]
    depth = 0
    for character in term:
        if character in "([":
            depth += 1
        elif character in ")]":
            depth -= 1
        if character == ":" and depth == 0:
            factors.append("")
        else:
            factors[-1] += character
    return factors


def _plain_factor(factor: str) -> str:
    """Return a factor's name without spaces or backticks, and a level as `variable[level]`."""
    factor = _PATSY_CATEGORY.sub(r"\1[", factor.strip())
    match = _LEVEL.fullmatch(factor)
    if match:
        factor = f"{match['variable']}[{values.spelling(match['level'])}]"
    return re.sub(r"[\s`]", "", factor)


def positions(terms: Iterable[str], names: list[str], key: str) -> list[int]:
    """Return where each of the user's terms is among a formula's `names`. Errors name the job file's `key`."""
    positions_by_key = defaultdict(list)
    for position, name in enumerate(names):
        positions_by_key[term_key(name)].append(position)
    matched = []
    for term in terms:
        # Levels such as 0389 and 389 share a key, so a term for either must be written exactly.
        candidates = [names.index(term)] if term in names else positions_by_key[term_key(term)]
        if len(candidates) != 1:
            hint = suggest(term, names)
            raise JobError(f"{key}: the formula has no term {term!r}.{hint} It has {listing(names)}.")
        matched += candidates
    if len(set(matched)) < len(matched):
        raise JobError(f"{key} gives a term twice: keep one.")
    return matched


def read_coefficients(
    coefficients: object, folder: Path, key: str, variables: Collection[str] = (), intercept: bool = False
) -> dict[str, Published]:
    """Return each term's coefficient, from a mapping, a JSON file of one, or a table.

    A table from R names its terms after the formula's `variables`. Its row `(Intercept)` is no relative risk,
    and is kept only for a model that has an `intercept`.
    """
    if isinstance(coefficients, str | Path) and str(coefficients).endswith(".json"):
        coefficients = _read_json(located(str(coefficients), folder))
    if isinstance(coefficients, Mapping) and not names_a_table(coefficients):
        by_term = coefficients
    else:
        rows = read_coefficient_table(coefficients, folder, variables)
        of_intercept = rows.pop("(Intercept)", None)
        if intercept and of_intercept:
            rows = {"intercept": of_intercept, **rows}
        by_term = {term: row._asdict() for term, row in rows.items()}
    return {str(term): Published.parse(entry, f"{key}.{term}") for term, entry in by_term.items()}


def _read_json(path: str) -> dict[str, Any]:
    """Return the mapping in a JSON file."""
    try:
        return dict(json.loads(decoded(Path(path).read_bytes(), path)))
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"Cannot read {path} as JSON with a number for each term: {error}") from None


class MatchedCoefficients(NamedTuple):
    """A formula whose levels are fixed, with coefficients in the order of its columns, after any intercept."""

    formula: Formula
    beta: Floats
    covariance: Floats


class Coefficients:
    """A formula, and a published coefficient for each of its columns.

    A variable is a category if a coefficient names one of its levels. Errors name the job file's `key`.
    """

    def __init__(
        self, text: str, coefficients: object, folder: Path, key: str, intercept: bool = False
    ) -> None:
        variables = [factor.column for factor in Formula.parse(text).factors if factor.column]
        self._published = read_coefficients(coefficients, folder, key, variables, intercept)
        self._key = key
        self._intercept = intercept
        self._named_factors: set[str] = set()
        for term in self._published:
            self._named_factors |= term_key(term)

        categories = {factor.partition("[")[0] for factor in self._named_factors if "[" in factor}
        self.formula = Formula.parse(text, categories)
        for factor in self.formula.factors:
            if factor.kind == "spline" and not factor.knots:
                raise JobError(
                    f"{factor.text}: published coefficients need their knots, as in knots=[20, 25, 32]."
                )

    def matched(
        self, seen: FactorValues, absorbed: Collection[str] = (), covariance: list[list[float]] | None = None
    ) -> MatchedCoefficients:
        """Fix the formula's levels from those `seen` in the data, and put the coefficients in its order.

        `absorbed` are the variables whose own effect lies in the baseline. `covariance` is in the order in
        which the coefficients were given; without it they are independent.
        """
        factors = [self._with_reference_level(factor, seen) for factor in self.formula.factors]
        formula = self.formula.fixed(factors, absorbed)
        names = ["intercept", *formula.names] if self._intercept else list(formula.names)
        position = positions(self._published, names, self._key)
        lacking = [name for k, name in enumerate(names) if k not in position]
        if lacking:
            raise JobError(f"{self._key}: give one for {listing(lacking)}; 0 if it has no effect.")

        scale = np.array([published.scale for published in self._published.values()])
        beta = np.array([published.estimate for published in self._published.values()]) * scale
        scaled_covariance = self._covariance(covariance) * np.outer(scale, scale)
        order = np.argsort(position).astype(np.int64)
        return MatchedCoefficients(formula, beta[order], scaled_covariance[np.ix_(order, order)])

    def _covariance(self, matrix: list[list[float]] | None) -> Floats:
        """Return the user's matrix if it is a covariance, or else one made from the standard errors."""
        variances = [(published.se or 0.0) ** 2 for published in self._published.values()]
        if matrix is None:
            return np.diag(variances)
        size = len(variances)
        is_square = len(matrix) == size and {len(row) for row in matrix} == {size}
        if not is_square or not np.allclose(matrix, np.transpose(matrix)):
            raise JobError(f"covariance must be symmetric, {size} by {size}.")
        covariance = np.array(matrix)
        if any(variances) and not np.allclose(
            np.diag(covariance), variances, rtol=_ROUNDING_OF_VARIANCES, atol=0
        ):
            raise JobError("covariance disagrees with the coefficients' se: give it in place of any se.")
        if np.linalg.eigvalsh(covariance)[0] < -ROUNDING_OF_COVARIANCE * np.trace(covariance):
            raise JobError("covariance gives some sum of the coefficients a negative variance: check it.")
        return covariance

    def _with_reference_level(self, factor: Factor, seen: FactorValues) -> Factor:
        """Fix a factor's levels. By default the reference is the one level without a coefficient."""
        if factor.kind != "C" or factor.levels or factor.reference is not None:
            return seen.factor(factor)

        def key_of(level: str) -> frozenset[str]:
            return term_key(f"{factor.name}[{level}]")

        seen_levels = values.distinct(seen.levels[factor.name])
        without_coefficient = [level for level in seen_levels if not key_of(level) <= self._named_factors]
        if len(without_coefficient) != 1:
            raise JobError(
                f"Of the levels of {factor.name}, one must have no coefficient, "
                f"not {listing(without_coefficient) or 'none'}. "
                f"Name them in the formula, the reference first: C({factor.name}, levels=[...])."
            )
        reference_level = without_coefficient[0]
        other_levels = [level for level in seen_levels if level != reference_level]

        prefix = f"{factor.name}["
        named_levels = [name[len(prefix) : -1] for name in self._named_factors if name.startswith(prefix)]
        seen_keys = {key_of(level) for level in seen_levels}
        unseen_levels = [level for level in sorted(named_levels) if key_of(level) not in seen_keys]
        return factor.fixed(levels=[reference_level, *other_levels, *unseen_levels])


class Literature:
    """What makes the model `relative_risks`: published coefficients, joined to a registry's rates.

    With a reference population it needs no cohort, so any job can build it.
    """

    class Keys(RegistryKeys):
        """Published relative risks, joined to a registry's rates. With `reference` it needs no fit."""

        formula: FormulaText
        """The terms of the log relative risk."""
        coefficients: Any
        """The log relative risk of each term, as a number or as `{estimate, se}`. It may instead name a JSON
        file of the same, or a table with the columns `term`, `estimate` and optionally `se`, or as R's `tidy`
        writes it."""
        covariance: list[list[float]] | None = None
        """The covariance matrix of the coefficients, in the order in which they are given, in place of `se`."""
        rates: Any
        """A registry's incidence by age, in a table as for the model type `rates`."""

    def __init__(self, keys: Keys, folder: Path) -> None:
        self.keys = keys
        self._folder = folder
        self._coefficients = Coefficients(keys.formula, keys.coefficients, folder, "coefficients")
        self.formula = self._coefficients.formula
        check_variables(self.formula, "age")
        refuse_entry_age(self.formula)
        self.registry = Registry.read(keys, keys.by, folder)
        self.time_scale = TimeScale.of("age", [self.formula], self.registry.edges[0], self.registry.edges[-1])

    @property
    def notes(self) -> list[Note]:
        """What the reader should know of the model's intervals."""
        if not self.keys.risk_intervals or self.keys.covariance:
            return []
        text = "its intervals take the published coefficients as independent, and those without `se` as exact"
        return [Note("independent_coefficients", text)]

    def predictor(self, seen: FactorValues) -> tuple[Predictor, Floats]:
        """Return the linear predictor, for the levels `seen` in the data, and its coefficients' covariance."""
        matched = self._coefficients.matched(seen, [self.time_scale.variable], self.keys.covariance)
        return Predictor(matched.formula, matched.beta, centre=0 * matched.beta), matched.covariance

    def by_reference(self) -> tuple[CauseSpecific, Floats]:
        """Return the model whose AR comes from the reference population, and its coefficients' covariance."""
        reference = Reference.read(self.keys.reference, self._folder, self.formula, self.registry.strata)
        predictor, covariance = self.predictor(FactorValues.of([self.formula], reference.variables))
        for_intervals = covariance if self.keys.risk_intervals else None
        model = self.registry.by_reference(
            "relative_risks", self.time_scale, predictor, reference, for_intervals
        )
        warnings = reference_warnings(self.keys.reference, self._folder, reference, predictor)
        model.notes = [*model.notes, *self.notes, *warnings]
        return model, covariance
