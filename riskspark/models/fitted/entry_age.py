"""Relative risks that depend on the entry age count age twice, if they multiply a population's rates by age."""

from riskspark.core.checks import CheckSpec, CheckWarning, define_check
from riskspark.formulas.formula import Formula
from riskspark.models.base import AnyModel
from riskspark.models.fitted.proportional import Proportional
from riskspark.models.fitted.recalibrated import Rescaled, layers_of
from riskspark.models.fitted.updated import Updated

SHARE_OF_AGE_EXPLAINED = 0.85
"""Three equal bands of age explain 0.89 of its variance, and two explain 0.75."""

AGE_COUNTED_TWICE = define_check(
    CheckSpec(
        name="age_counted_twice",
        fires_when="A model of the type `rates` has a coefficient for `entry_age`, and hazards that change "
        "with age. That is right only if the two were estimated together. A fit refuses to join `entry_age` to "
        "a population's rates, and this check fires on a saved model from the first release that does so. It "
        "also fires if relative risks that multiply rates by age have another column that explains "
        f"{SHARE_OF_AGE_EXPLAINED:.0%} of the variance of the entry age, as a copy of it or an age group does.",
        puts_in_doubt="The model's risks may rise or fall too steeply with age.",
        remedy="Take the age out of `coefficients`, or out of the `formula`.",
    )
)


def formulas_of_disease(model: AnyModel) -> list[Formula]:
    """Return the formulas of the disease's relative risk, in a model and under it."""
    return [layer.formulas[0] for layer in layers_of(model) if isinstance(layer, Proportional | Updated)]


def relative_risk_has_entry_age(model: AnyModel) -> bool:
    """Say whether the disease's relative risk is by a formula with entry_age, in a model or under it."""
    return any("entry_age" in formula.numbers for formula in formulas_of_disease(model))


def formulas_on_rates(model: AnyModel) -> list[Formula]:
    """Return the formulas whose relative risks are known to multiply a population's rates by age."""
    is_on_registry = isinstance(model, Proportional) and model.kind in ("relative_risks", "case_control")
    has_new_baseline = isinstance(model, Rescaled) and model.changes["disease"].how == "baseline"
    return formulas_of_disease(model) if is_on_registry or has_new_baseline else []


def entry_age_warnings(model: AnyModel) -> list[CheckWarning]:
    """Warn of a saved model that joins relative risks with entry_age to a population's rates."""
    if not any("entry_age" in formula.numbers for formula in formulas_on_rates(model)):
        return []
    message = (
        "Its rates hold the effect of age, and its relative risks have entry_age too, so its risks count age "
        "twice. Fit it again without entry_age in the `formula`."
    )
    return [AGE_COUNTED_TWICE.warning(message)]
