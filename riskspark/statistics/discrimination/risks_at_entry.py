"""The check that a model's age-specific C is low only because it ranks people by their risk at entry.

Of two people of the same attained age, the one who entered later was older at entry, and so was given the
higher risk. That says nothing of who is diagnosed now, and blurs what the rest of the risk says.
"""

import math

import numpy as np
from scipy import special

from riskspark.core.arrays import TIE, Floats
from riskspark.core.checks import CheckSpec, define_check
from riskspark.core.notes import Note
from riskspark.core.result_rows import Row
from riskspark.statistics.samples import Sample

_LEAST_LOSS = 0.01
_LEAST_Z = 4.0
_FEWEST_CASES = 30

RANKED_BY_AGE_AT_ENTRY = define_check(
    CheckSpec(
        name="ranked_by_age_at_entry",
        fires_when=(
            "The age-specific C ranks people by their risk at entry, because the model has only risks or "
            "runs on time since entry. Among at least 30 cases, that risk depends on the age at entry, "
            "given the attained age (z above 4). That lowers a pooled C which is clearly above 0.5 by an "
            "estimated 0.01 or more."
        ),
        puts_in_doubt="Its `age_specific_c_index` and `pooled_c_index`, and their differences, are too low.",
        remedy="Judge it by `age_stratified_auc`, or give it in `models` as hazards by age.",
    )
)


def check_risks_at_entry(model: str, cases: Sample, risk: Floats, pooled_c: Row) -> list[Note]:
    """Warn if the part of the cases' risks that comes from their age at entry costs much of the pooled C.

    The log risk is regressed on a cubic in attained age, and then on entry age too. The second leaves a share f
    of the first's residual variance. For normal log risks, C would be Phi(Phi^-1(C) / sqrt(f)) without entry
    age.
    """
    has_risk = risk > 0
    if has_risk.sum() < _FEWEST_CASES or pooled_c.get("lower", 0.0) <= 0.5:
        return []
    cases = cases[has_risk]
    log_risk = np.log(risk[has_risk])
    attained_age = cases.entry_age + cases.time * TIE
    by_attained_age = np.vander(attained_age - attained_age.mean(), 4)
    with_entry_age = np.column_stack([by_attained_age, cases.entry_age - attained_age])

    variance = _residual_variance(by_attained_age, log_risk, cases.weight)
    share_left = _residual_variance(with_entry_age, log_risk, cases.weight) / variance if variance > 0 else 1.0
    effective_cases = cases.weight.sum() ** 2 / np.sum(cases.weight**2)
    if not share_left > 0 or effective_cases * (1 - share_left) / share_left <= _LEAST_Z**2:
        return []
    c = pooled_c["estimate"]
    loss = special.ndtr(special.ndtri(c) / math.sqrt(share_left)) - c
    if loss < _LEAST_LOSS:
        return []
    template = (
        "Its age-specific C ranks people by their risk at entry, so among people of one age it favours "
        "those who entered later. That lowers its pooled_c_index by about {loss:.2f}, and its "
        "age_specific_c_index and their paired differences too. "
        "Judge it by age_stratified_auc, or give it in models as hazards by age."
    )
    return [RANKED_BY_AGE_AT_ENTRY.warning(template, model=model, loss=float(loss))]


def _residual_variance(columns: Floats, values: Floats, weight: Floats) -> float:
    """Return the mean squared residual of a weighted least-squares fit."""
    root = np.sqrt(weight)
    coefficients, *_ = np.linalg.lstsq(columns * root[:, None], values * root)
    return float(np.average((values - columns @ coefficients) ** 2, weights=weight))
