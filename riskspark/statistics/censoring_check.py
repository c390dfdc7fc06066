"""The check that censoring does not depend on predicted risk."""

from riskspark.core.checks import CheckSpec, define_check

CENSORING_DEPENDS_ON_RISK = define_check(
    CheckSpec(
        name="censoring_depends_on_risk",
        fires_when=(
            "Censoring before a horizon differs between groups of predicted risk, beyond what `censoring` "
            "allows for, and by enough to move a result."
        ),
        puts_in_doubt=(
            "Every number that is weighted for censoring may be biased: the observed risk, the AUC, the Brier "
            "score, net benefit, and the coefficients of a Fine-Gray fit."
        ),
        remedy=(
            "Name what censoring depends on, as in `censoring: {strata: [site]}` or "
            "`censoring: {formula: entry_age}`."
        ),
    )
)
