"""The entries of a screening job's `models`."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from pydantic import Field, model_validator

from riskspark.core.errors import JobError
from riskspark.core.limits import Limits
from riskspark.core.settings import FormulaText, Listed, Settings
from riskspark.formulas.formula import Formula
from riskspark.models.fitted.literature import Coefficients

MODEL_TYPE = "screening"
"""The only `type` of a screening job's models, and the default of their `name`."""


class RoundModelKeys(Settings):
    """Logistic regressions of the outcomes of one screening round. Its entry also takes `name` and `type`."""

    formula: FormulaText
    """The terms of the logistic regression of the outcome at one exam, which also has an intercept."""
    competing_formula: FormulaText | None = None
    """The terms of the logistic regression of a competing event before the next exam. By default they are those
    of `formula`."""
    robust: bool = False
    """Whether standard errors are clustered by woman, which needs the column `person_id`."""
    check_shape: Listed[str] = Field(default_factory=list)
    """The numbers in `formula` whose terms are to be tested against fractional polynomials."""
    coefficients: Any = None
    """Your own log odds ratios of the outcome by term, with `intercept`, or a file of them. Nothing is then
    fitted, and the column `outcome` is optional."""
    competing_coefficients: Any = None
    """Your own log odds ratios of a competing event, in the same form. They go with `coefficients`."""

    @model_validator(mode="after")
    def _is_fitted_or_given(self) -> Self:
        is_given = self.coefficients is not None
        competing_is_given = self.competing_coefficients is not None
        if is_given and (self.robust or self.check_shape):
            raise ValueError("with your own coefficients nothing is fitted: remove robust and check_shape")
        if competing_is_given and not is_given:
            raise ValueError("competing_coefficients goes with coefficients: give both, or neither")
        if is_given and self.competing_formula and not competing_is_given:
            raise ValueError("competing_formula needs competing_coefficients here")
        return self


@dataclass
class RoundModel:
    """A model of one round: the risk of the outcome at an exam, and of a competing event before the next."""

    name: str
    keys: RoundModelKeys
    formulas: list[Formula]
    """The outcome's formula, and then any of the competing event."""
    coefficients: list[Coefficients]
    """The user's own coefficients of each formula. A model that is to be fitted has none."""

    @property
    def is_fitted(self) -> bool:
        """Whether its coefficients are estimated from the exams."""
        return not self.coefficients

    @property
    def needed_columns(self) -> list[str]:
        """The columns that it needs, beyond those of its formulas."""
        columns = ["outcome"] if self.is_fitted else []
        if self.keys.robust:
            columns.append("person_id")
        if self.is_fitted and self.keys.competing_formula:
            columns.append("competing")
        return columns

    def describe(self) -> dict[str, Any]:
        """Return the model as `runs.settings` records it."""
        keys = self.keys.model_dump(exclude={"coefficients", "competing_coefficients"})
        return {"type": MODEL_TYPE, **keys, "fitted": self.is_fitted}


def build_round_model(entry: object, folder: Path, categories: Collection[str], limits: Limits) -> RoundModel:
    """Build the model of one entry of `models`. Its formulas take the columns in `categories` as categories."""
    entry_keys = dict(entry) if isinstance(entry, Mapping) else {"type": entry}
    if entry_keys.pop("type", MODEL_TYPE) != MODEL_TYPE:
        raise JobError("The models of a screening job have type: screening, and a formula.")
    name = str(entry_keys.pop("name", None) or MODEL_TYPE)
    keys = RoundModelKeys.parse(entry_keys, f"models.{name}")
    try:
        coefficients = _read_coefficients(keys, folder)
        if coefficients:
            formulas = [of_cause.formula for of_cause in coefficients]
        else:
            texts = [keys.formula, keys.competing_formula or keys.formula]
            formulas = [Formula.parse(text, categories, limits) for text in texts]
        _check_formulas(formulas, keys)
    except JobError as error:
        raise JobError(f"models.{name}: {error}") from None
    return RoundModel(name, keys, formulas, coefficients)


def _read_coefficients(keys: RoundModelKeys, folder: Path) -> list[Coefficients]:
    formula_by_key = {
        "coefficients": keys.formula,
        "competing_coefficients": keys.competing_formula or keys.formula,
    }
    return [
        Coefficients(text, getattr(keys, key), folder, key, intercept=True)
        for key, text in formula_by_key.items()
        if getattr(keys, key) is not None
    ]


def _check_formulas(formulas: list[Formula], keys: RoundModelKeys) -> None:
    for formula in formulas:
        for response in ("outcome", "competing"):
            if response in (*formula.numbers, *formula.labels):
                raise JobError(f"{response} is what the model predicts: take it out of the formula.")
        if "age" in formula.labels:
            raise JobError("age is a number that advances: for bands of it, write cut(age, [50, 60]).")
    for column in keys.check_shape:
        if column not in formulas[0].numbers:
            raise JobError(f"check_shape: the formula has no number {column!r}.")
