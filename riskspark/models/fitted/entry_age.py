"""Relative risks that depend on the entry age count age twice, if they multiply a population's rates by age."""

from riskspark.core.checks import CheckSpec, CheckWarning, define_check
from riskspark.models.base import AnyModel
from riskspark.models.fitted.proportional import Proportional
from riskspark.models.fitted.recalibrated import Rescaled, layers_of
from riskspark.models.fitted.updated import Updated

AGE_COUNTED_TWICE = define_check(
    CheckSpec(
        name="age_counted_twice",
        fires_when="A model of the type `rates` has a coefficient for `entry_age`, and hazards that change "
        "with age. That is right only if the two were estimated together. A fit refuses to join `entry_age` to "
        "a population's rates, and this check fires on a saved model from the first release that does so.",
        puts_in_doubt="The model's risks may rise or fall too steeply with age.",
        remedy="Take `entry_age` out of `coefficients`, or out of the `formula`.",
    )
)


def relative_risk_has_entry_age(model: AnyModel) -> bool:
    """Say whether the disease's relative risk is by a formula with entry_age, in a model or under it."""
    with_formulas = [layer for layer in layers_of(model) if isinstance(layer, Proportional | Updated)]
    return any("entry_age" in layer.formulas[0].numbers for layer in with_formulas)


def entry_age_warnings(model: AnyModel) -> list[CheckWarning]:
    """Warn of a saved model that joins such relative risks to a population's rates."""
    is_published = isinstance(model, Proportional) and model.kind == "relative_risks"
    has_new_baseline = isinstance(model, Rescaled) and model.changes["disease"].how == "baseline"
    if not ((is_published or has_new_baseline) and relative_risk_has_entry_age(model)):
        return []
    message = (
        "Its rates hold the effect of age, and its relative risks have entry_age too, so its risks count age "
        "twice. Fit it again without entry_age in the `formula`."
    )
    return [AGE_COUNTED_TWICE.warning(message)]
