"""Named checks of how a case-control study was matched and adjusted."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import chdtr, chdtrc

from riskspark.core.arrays import Floats
from riskspark.core.checks import CheckSpec, CheckWarning, define_check
from riskspark.core.errors import listing
from riskspark.fitting.study_sums import Moments, StudySums

LEVEL = 0.002
STANDARD_ERRORS = 3.0
SHIFT_THAT_MATTERS = 0.08
"""A change of the log relative risks that has this standard deviation moves a typical risk by 8%."""
VARIANCE_THAT_MATTERS = 0.05
"""A factor that explains this variance of the log relative risk can move the level by 5%."""
CHANCE_OF_BALANCE = 0.005

AGE_NOT_ADJUSTED = define_check(
    CheckSpec(
        name="age_not_adjusted",
        fires_when="In a case-control study, a term is related to age or to the rates' `by` columns (p < 0.002 "
        "after Bonferroni's correction), and those would add to the fit (p < 0.002). Adjusting for them would "
        "change the log relative risks by a standard deviation above 0.08.",
        puts_in_doubt="The relative risks take up part of the effect of age, which the rates hold already. If "
        "the controls were matched on age, they are biased by that instead.",
        remedy="Put `spline(entry_age)` and the `by` columns under `adjust_for`, or under an update's `given`.",
    )
)
LEVEL_MISSES_A_FACTOR = define_check(
    CheckSpec(
        name="level_misses_a_factor",
        fires_when="A case-control study gives its own attributable risk, and what it was matched or adjusted "
        "for, beyond age and `by`, explains a variance above 0.05 of the log relative risk (p < 0.002). For "
        "`adjust_for`, the cases and controls must also differ in that part by more or less than the model "
        "implies: by 0.05 and 3 standard errors. With `population`, they must differ by less than half of it.",
        puts_in_doubt="Every absolute risk is off by one factor if that matching factor is itself a risk "
        "factor, or with `population` if the controls were matched on it. The relative risks are not in doubt.",
        remedy="Give a `reference` population, or rates `by` the factor.",
    )
)
MATCHED_FACTOR_IN_MODEL = define_check(
    CheckSpec(
        name="matched_factor_in_model",
        fires_when="In an unweighted case-control study, the cases and the controls are spread over the levels "
        "of a category of `formula` so alike that chance would do it less than once in 200 studies. A category "
        "of two levels seldom shows this.",
        puts_in_doubt="Frequency matching has removed that category's effect, so its relative risks are wrong.",
        remedy="Move it to `adjust_for` and give rates `by` it, or give each person a sampling `weight`.",
    )
)


def _explained_variance(moments: Moments, columns: list[int], combination: Floats) -> float:
    """Return the variance of a combination of all the columns that a regression on some of them explains."""
    covariances = moments.covariance[columns] @ combination
    return float(covariances @ moments.slopes(columns, covariances))


def _p_value(moments: Moments, columns: list[int], combination: Floats, people: float) -> float:
    """Return the p-value of n R², which tests whether a combination is unrelated to these columns."""
    variance = combination @ moments.covariance @ combination
    if not variance > 0:
        return 1.0
    return float(chdtrc(len(columns), people * _explained_variance(moments, columns, combination) / variance))


def _adds_to_the_fit(sums: StudySums, moments: Moments, fitted: list[int], added: list[int]) -> bool:
    """Return whether cases and controls differ in the `added` columns beyond the `fitted` ones.

    The variance of that gap grows with the squared distance between the groups in the fitted columns.
    """
    unexplained = moments.beyond(fitted)
    gap = unexplained.difference[added]
    squared_distance = moments.difference[fitted] @ moments.slopes(fitted, moments.difference[fitted])
    variance = (1 / sums.sizes).sum() + squared_distance / sums.effective_size
    return bool(chdtrc(len(added), gap @ unexplained.slopes(added, gap) / variance) < LEVEL)


def check_age(
    sums: StudySums, in_model: list[int], adjusting: list[int], mend: str, offset: int | None = None
) -> list[CheckWarning]:
    """Warn if the coefficients `in_model` would move on adjusting for what the rates are by.

    The regression also has the `adjusting` columns, and perhaps the column `offset` with a coefficient of 1.
    """
    if not in_model:
        return []
    moments = sums.moments()
    if offset is not None:
        moments = moments._replace(difference=moments.difference - moments.covariance[offset])
    of_rates = sums.columns_of_rates
    fitted = [*in_model, *adjusting]

    def coefficients(columns: list[int]) -> Floats:
        return moments.slopes(columns, moments.difference[columns])[: len(in_model)]

    shift = coefficients([*fitted, *of_rates]) - coefficients(fitted)
    shift_matters = shift @ moments.covariance[np.ix_(in_model, in_model)] @ shift > SHIFT_THAT_MATTERS**2

    each_term = np.eye(len(moments.difference))[in_model]
    p_value = min(_p_value(moments, of_rates, term, sums.effective_size) for term in each_term)
    terms_are_related = p_value * len(in_model) < LEVEL

    if not (shift_matters and terms_are_related and _adds_to_the_fit(sums, moments, fitted, of_rates)):
        return []
    template = (
        "The terms of this case-control fit are related to age, or to what the rates are by, and its relative "
        "risks would change if it were adjusted for that. So they are biased, whether or not the controls were "
        "matched on age, and the absolute risks with them. {mend}"
    )
    return [AGE_NOT_ADJUSTED.warning(template, mend=mend)]


def check_level(
    sums: StudySums, in_model: list[int], beta: Floats, adjusting: list[int], from_controls: bool
) -> list[CheckWarning]:
    """Warn if the attributable risk may be off, through a factor that is related to the model but not in it.

    With rr the model's relative risk, the cases' mean of 1 / rr is 1 over the population's mean of rr only if
    the factors that are left out are harmless, or independent of rr. The controls' mean of rr is the
    population's only if they were not matched on a correlate of rr.
    """
    log_ratio = np.zeros(sums.products.shape[1] - 1)
    log_ratio[in_model] = beta
    if _sets_differ(sums, log_ratio):
        seen = "The matched sets differ in their relative risks, beyond age: they were matched on a correlate"
    elif adjusting and _adjustment_matters(sums, log_ratio, adjusting, from_controls):
        seen = "The relative risks are related to adjust_for, beyond age: it holds a correlate"
    else:
        return []
    fault = "the controls were matched on it" if from_controls else "that is itself a risk factor"
    template = (
        "{seen} of the model's factors. If {fault}, the attributable risk is biased, and every absolute risk "
        "is off by the same factor. Give a `reference` population, or rates `by` that correlate."
    )
    return [LEVEL_MISSES_A_FACTOR.warning(template, seen=seen, fault=fault)]


def _sets_differ(sums: StudySums, log_ratio: Floats) -> bool:
    """Return whether a case's log relative risk has a covariance with her controls' that matters."""
    if sums.of_sets is None:
        return False
    covariance = sums.moments_of_sets().beyond(sums.columns_of_rates).covariance
    of_case_and_controls = np.kron(np.eye(2), log_ratio)
    (of_case, shared), (_, of_controls) = of_case_and_controls @ covariance @ of_case_and_controls.T
    se = math.sqrt(max(of_case * of_controls, 0) / sums.sizes[1])
    return bool(shared > max(VARIANCE_THAT_MATTERS, STANDARD_ERRORS * se))


def _adjustment_matters(sums: StudySums, log_ratio: Floats, adjusting: list[int], from_controls: bool) -> bool:
    """Compare cases and controls in the part of the log relative risk that the adjusting columns explain.

    If those are harmless and were not matched on, the cases' mean of that part is higher by its variance.
    """
    moments = sums.moments().beyond(sums.columns_of_rates)
    beyond_age = [column for column in adjusting if moments.covariance[column, column] > 0]
    if not beyond_age or _p_value(moments, beyond_age, log_ratio, sums.effective_size) >= LEVEL:
        return False
    variance = _explained_variance(moments, beyond_age, log_ratio)
    slopes = moments.slopes(beyond_age, moments.covariance[beyond_age] @ log_ratio)
    excess_of_cases = slopes @ moments.difference[beyond_age] - variance
    noise = STANDARD_ERRORS * math.sqrt(variance * (1 / sums.sizes).sum())
    in_model = np.flatnonzero(log_ratio).tolist()
    if variance <= VARIANCE_THAT_MATTERS or not _adds_to_the_fit(sums, moments, in_model, beyond_age):
        return False
    if from_controls:
        return bool(-excess_of_cases > max(variance / 2, noise))
    return bool(abs(excess_of_cases) > max(VARIANCE_THAT_MATTERS, noise))


def check_balance(sums: StudySums, columns_by_term: Mapping[str, Sequence[int]]) -> list[CheckWarning]:
    """Warn of the categories over which the cases and the controls are spread more alike than by chance."""
    balanced = [
        term
        for term, columns in columns_by_term.items()
        if _chance_of_balance(sums, columns) < CHANCE_OF_BALANCE
    ]
    if not balanced:
        return []
    template = (
        "Cases and controls are spread alike over {terms}, as if they were frequency matched. The study "
        "then cannot show that factor's effect, so its relative risks in the model are wrong. Move it to "
        "adjust_for and give rates `by` it, or give each person a sampling weight."
    )
    return [MATCHED_FACTOR_IN_MODEL.warning(template, terms=listing(balanced))]


def _chance_of_balance(sums: StudySums, columns: Sequence[int]) -> float:
    """Return the lower tail of Pearson's chi-square, with half a person added to each gap as counts are whole.

    It is 1 for a term that is no category.
    """
    positions = np.add(columns, 1)
    counts = sums.products[:, 0, positions]
    products = sums.products[:, positions[:, None], positions]
    if not np.array_equal(products, counts[:, :, None] * np.eye(len(columns))):
        return 1.0
    people = sums.products[:, 0, 0]
    counts = np.column_stack([counts, people - counts.sum(axis=1)])
    expected = np.outer(people, counts.sum(axis=0)) / people.sum()
    if not (expected > 0).all():
        return 1.0
    return float(chdtr(len(columns), ((abs(counts - expected) + 0.5) ** 2 / expected).sum()))
