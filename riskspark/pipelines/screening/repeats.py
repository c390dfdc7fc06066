"""The check that a woman's exams are independent, as the standard errors take them to be.

With r = y - p an exam's residual, and c the sum of r_i r_j over the ordered pairs of one woman's exams:

    design effect = 1 + (sum of c) / (sum of r²),      z = (sum of c) / sqrt(sum of c²).

The design effect is the factor by which the variance of the number of cases is too small. It is 1 for an
outcome that ends her screening, such as a cancer, and may be far more for one that recurs, such as a false
positive.
"""

from dataclasses import dataclass

import numpy as np

from riskspark.core.arrays import Floats
from riskspark.core.checks import CheckSpec, CheckWarning, define_check
from riskspark.imputation.sample import Units
from riskspark.kernels.sums import total_by
from riskspark.pipelines.screening.exams import is_case

SMALLEST_DESIGN_EFFECT = 1.2
SMALLEST_Z = 3.0

EXAMS_NOT_INDEPENDENT = define_check(
    CheckSpec(
        name="exams_not_independent",
        fires_when=(
            "In a screening job without `sampling`, the residuals of one woman's exams go together, so the "
            f"number of cases has at least {SMALLEST_DESIGN_EFFECT:g} times the variance of independent exams, "
            f"with z above {SMALLEST_Z:g}. A recurring outcome does that, and so do repeated rows."
        ),
        puts_in_doubt="Intervals are too narrow, but for the coefficients of a model with `robust`.",
        remedy="Remove any repeated rows, and give `sampling: {design: survey, cluster: person_id}`.",
    )
)


@dataclass(frozen=True)
class ResidualProducts:
    """The sums of r², c and c² over some women. These add."""

    squares: float
    products: float
    squared_products: float

    @classmethod
    def of(cls, exams: Units, risk: Floats) -> "ResidualProducts":
        """Return the sums over single exams, among which are all of each woman's."""
        r = is_case(exams) - risk
        _, woman = np.unique(exams.person, return_inverse=True)
        c = total_by(woman, r) ** 2 - total_by(woman, r**2)
        return cls(float(r @ r), float(c.sum()), float(c @ c))

    def __add__(self, other: "ResidualProducts") -> "ResidualProducts":
        return ResidualProducts(
            self.squares + other.squares,
            self.products + other.products,
            self.squared_products + other.squared_products,
        )

    def warnings(self, model: str, is_robust: bool) -> list[CheckWarning]:
        """Return the warning, if the exams are clearly and materially dependent."""
        matters = self.products > (SMALLEST_DESIGN_EFFECT - 1) * self.squares
        if not (matters and self.products > SMALLEST_Z * np.sqrt(self.squared_products)):
            return []
        template = (
            "The outcome repeats within women more than the model explains, with a design effect of "
            "{design_effect:.1f}. The intervals of {what} take the exams as independent, and are too narrow. "
            "Remove any repeated rows, and give sampling: {{design: survey, cluster: person_id}}."
        )
        what = "the AUC and of O/E" if is_robust else "the coefficients, the AUC and O/E"
        design_effect = 1 + self.products / self.squares
        return [EXAMS_NOT_INDEPENDENT.warning(template, model=model, design_effect=design_effect, what=what)]
