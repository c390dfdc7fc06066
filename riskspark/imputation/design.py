"""The table that chained equations work on: one row for each unit, and one column for each predictor."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from riskspark.core.arrays import Floats
from riskspark.core.errors import InputError
from riskspark.formulas.formula import Formula
from riskspark.formulas.variables import Variables
from riskspark.imputation.variables import Variable
from riskspark.kernels.chained import SCORE_LIMIT, Coding

MOST_COEFFICIENTS = 3_000
"""The most coefficients in the regression of one nominal variable."""
TABULATED_VALUES = 801
"""How many of a continuous variable's observed values are kept to impute from."""


def partners_of(variables: Sequence[Variable], formulas: Sequence[Formula]) -> set[str]:
    """Return the columns that share a term with an incomplete one."""
    incomplete = {variable.name for variable in variables if variable.missing}
    partners = set()
    for formula in formulas:
        for term in formula.terms:
            columns = {name for position in term for name in formula.factors[position].reads}
            if columns & incomplete:
                partners |= columns
    return partners


class ImputationDesign:
    """The columns of the chains' table. A variable is known by its position among them.

    They are, in order:

    1. each variable, as its level or as a standardised number;
    2. the square of each complete continuous variable;
    3. each complete variable that shares a term with an incomplete one, times being a case, which is what that
       product implies for the imputation;
    4. a column of ones.
    """

    def __init__(
        self, variables: Sequence[Variable], formulas: Sequence[Formula], outcome: str, sample: Variables
    ) -> None:
        """Lay out the table from the training `sample`. `outcome` names the variable that is 1 for a case."""
        self.variables = variables
        incomplete = [position for position, variable in enumerate(variables) if variable.missing]
        self.targets = sorted(incomplete, key=lambda position: variables[position].missing)
        """The variables to impute, from the one that is least often missing."""

        names = [variable.name for variable in variables]
        complete = [position for position, variable in enumerate(variables) if not variable.missing]
        self._squared = [position for position in complete if variables[position].is_continuous]
        self._outcome = names.index(outcome) if outcome in names else None
        self._crossed = []
        if self._outcome is not None:
            partners = partners_of(variables, formulas)
            self._crossed = [position for position in complete if names[position] in partners]

        self._centre = np.zeros(len(variables))
        self._scale = np.ones(len(variables))
        self.observed: dict[int, Floats] = {}
        """The sample's values of each target, in increasing order. Only the driver has them."""
        for position, variable in enumerate(variables):
            observed = _observed_values(variable, sample)
            if variable.is_continuous:
                self._centre[position] = observed.mean()
                self._scale[position] = observed.std() or 1.0
            if variable.missing:
                self.observed[position] = observed
        self.values = {target: _at_even_normal_scores(self.observed[target]) for target in self.targets}
        """The values that a continuous target can be given."""
        self.coding = self._coding()
        self._check_size()

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"observed": {}}

    def _coding(self) -> Coding:
        """Give each column a coefficient for each of its levels, or one coefficient if it has no levels."""
        levels = [len(variable.labels) for variable in self.variables]
        # A category times being a case has one more level, which is that of everyone who is no case.
        crossed = [levels[position] + 1 if levels[position] else 0 for position in self._crossed]
        squares = [0] * len(self._squared)
        levels_of_column = np.array([*levels, *squares, *crossed, 0])
        sizes = np.maximum(levels_of_column, 1)
        return Coding(np.cumsum(sizes) - sizes, levels_of_column > 0, int(sizes.sum()))

    def _check_size(self) -> None:
        for target in self.targets:
            variable = self.variables[target]
            coefficients = (len(variable.labels) - 1) * self.coding.size
            if variable.kind == "nominal" and coefficients > MOST_COEFFICIENTS:
                raise InputError(
                    f"To impute {variable.name} takes over {MOST_COEFFICIENTS:,} coefficients: "
                    "merge some levels."
                )

    def scaled(self, position: int, values: Floats) -> Floats:
        """Return a variable's values as the table holds them."""
        return (values - self._centre[position]) / self._scale[position]

    def unscaled(self, target: int, imputed: Floats) -> Floats:
        """Return imputed values on their own scale. Each is looked up, so it is exactly an observed value."""
        if not self.variables[target].is_continuous:
            return imputed
        values = self.values[target]
        return values[np.searchsorted(self.scaled(target, values), imputed)]

    def table(self, variables: Variables) -> Floats:
        """Return the table of some rows as [row, column], with NaN where a value is missing."""
        columns = [
            self.scaled(position, variable.encoded(variables))
            for position, variable in enumerate(self.variables)
        ]
        squares = [columns[position] ** 2 for position in self._squared]
        crossed = []
        if self._outcome is not None:
            is_case = columns[self._outcome] == 1
            for position in self._crossed:
                first_level = int(self.coding.categorical[position])
                crossed.append(is_case * (columns[position] + first_level))
        return np.column_stack([*columns, *squares, *crossed, np.ones(variables.rows)])


def _observed_values(variable: Variable, sample: Variables) -> Floats:
    column = variable.encoded(sample)
    observed = np.sort(column[~np.isnan(column)])
    if not len(observed):
        raise InputError(
            f"The column {variable.name} has too few values to impute from: take it out of the job."
        )
    return observed


def _at_even_normal_scores(observed: Floats) -> Floats:
    """Return the quantiles of sorted values at evenly spaced normal scores."""
    shares = ndtr(np.linspace(-SCORE_LIMIT, SCORE_LIMIT, TABULATED_VALUES))
    return observed[(shares * len(observed)).astype(np.int64)]
