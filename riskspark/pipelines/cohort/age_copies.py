"""Finding the entry age under another name, among relative risks that multiply a population's rates by age."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa

from riskspark.core.arrays import TIE, Floats, over
from riskspark.core.checks import CheckWarning
from riskspark.core.signs import ModelVariable, Signs
from riskspark.formulas.formula import Formula
from riskspark.formulas.time_scale import SUPPLIED
from riskspark.inputs import values
from riskspark.inputs.column_map import ColumnMap
from riskspark.inputs.people import Rejections
from riskspark.kernels.sums import total_by
from riskspark.models.base import AnyModel
from riskspark.models.fitted.entry_age import AGE_COUNTED_TWICE, SHARE_OF_AGE_EXPLAINED, formulas_on_rates
from riskspark.models.fitted.recalibrated import layers_of
from riskspark.models.rates import Rates

FEWEST_DEGREES_OF_FREEDOM = 20
MOST_LEVELS = 200
"""A category with more levels than this is no grouping of age."""


def variables_of(model: str, formulas: Sequence[Formula]) -> list[ModelVariable]:
    """Return the input's columns that these formulas read."""
    variables = []
    for formula in formulas:
        variables += [ModelVariable(model, name, is_category=False) for name in formula.numbers]
        variables += [ModelVariable(model, name, is_category=True) for name in formula.labels]
    return [variable for variable in variables if variable.column not in SUPPLIED]


def variables_on_rates(model: AnyModel) -> list[ModelVariable]:
    """Return the columns by whose relative risks a model is known to multiply rates by age."""
    variables = variables_of(model.name, formulas_on_rates(model))
    innermost = layers_of(model)[-1]
    if isinstance(innermost, Rates) and innermost.changes_with_age:
        for column, coefficient in innermost.coefficients.items():
            if coefficient and column not in SUPPLIED:
                variables.append(ModelVariable(model.name, column, is_category=isinstance(coefficient, dict)))
    return variables


def mapped_to_entry_age(variables: Sequence[ModelVariable], column_map: ColumnMap) -> list[ModelVariable]:
    """Return the variables that are the very column from which the job reads the entry age."""
    age_column = column_map.theirs("entry_age")
    return [variable for variable in variables if column_map.theirs(variable.column) == age_column]


def add_age_sums(
    variables: Sequence[ModelVariable], columns: Mapping[str, pa.Array], age: Floats, rejections: Rejections
) -> None:
    """Put in a batch's signs the sums for a regression of age on each number, or on each category's levels."""
    for variable in variables:
        column = columns[variable.column]
        if variable.is_category:
            labels = values.labels(column)
            x = np.zeros(len(age))
        else:
            labels = values.Labels(np.zeros(len(age), dtype=np.int64), [""])
            x = values.numbers(column).values
        if len(labels.levels) > MOST_LEVELS:
            continue
        known = rejections.accepted & np.isfinite(x)
        a = age[known]
        x = x[known]
        terms = [np.ones(len(a)), a, x, a * a, a * x, x * x]
        sums = np.array([total_by(labels.codes[known], term, len(labels.levels)) for term in terms])
        for level, of_level in zip(labels.levels, sums.T, strict=True):
            if level is not None and of_level[0]:
                rejections.signs.age_sums[variable, level] = of_level


def age_copy_warnings(signs: Signs) -> list[CheckWarning]:
    """Warn of each variable that explains nearly all of the variance of the entry age."""
    by_variable = defaultdict(list)
    for (variable, _), sums in sorted(signs.age_sums.items()):
        by_variable[variable].append(sums)
    return [
        counts_age_twice(variable)
        for variable, by_level in by_variable.items()
        if _adjusted_r_squared(np.array(by_level), variable.is_category) >= SHARE_OF_AGE_EXPLAINED
    ]


def counts_age_twice(variable: ModelVariable) -> CheckWarning:
    """Return the warning that a variable stands for the entry age."""
    template = (
        "Its rates hold the effect of age, and its relative risks have {column}, which is the entry age or "
        "follows it closely. Its risks may therefore count age twice. Take {column} out of the `formula` or "
        "the `coefficients`, unless the rates were estimated together with it."
    )
    return AGE_COUNTED_TWICE.warning(template, model=variable.model, column=variable.column)


def _adjusted_r_squared(sums_by_level: Floats, is_category: bool) -> float:
    """Return 1 - (residual variance of age) / (its variance), or 0 if the rows are too few to tell."""
    n, a, x, aa, ax, xx = sums_by_level.T
    degrees_of_freedom = n.sum() - (len(n) if is_category else 2)
    total = aa.sum() - a.sum() ** 2 / n.sum()
    if degrees_of_freedom < FEWEST_DEGREES_OF_FREEDOM or total <= TIE * aa.sum():
        return 0.0
    spread_of_x = xx - x * x / n
    by_slope = over((ax - a * x / n) ** 2, np.where(spread_of_x > TIE * xx, spread_of_x, 0.0))
    residual = (aa - a * a / n - by_slope).sum()
    return float(1 - (residual / degrees_of_freedom) / (total / (n.sum() - 1)))
