"""Names and numbers as the summary, the figures and the page print them."""

import math

from riskspark.core.result_rows import Row

METRICS = {
    "observed_risk": "observed risk",
    "predicted_risk": "mean predicted risk",
    "logistic_in_the_large": "logistic intercept, slope fixed at 1",
    "logistic_intercept": "logistic intercept",
    "logistic_slope": "logistic slope",
    "c_index": "Harrell's C",
    "pooled_c_index": "age-specific C, pooled",
    "auc": "AUC",
    "age_stratified_auc": "age-stratified AUC",
    "brier": "Brier score",
    "scaled_brier": "scaled Brier score",
    "log_score": "log score",
    "mean_risk_difference": "mean risk, cases less non-cases",
    "share_above_threshold": "people above it",
    "sensitivity": "sensitivity",
    "specificity": "specificity",
    "ppv": "PPV",
    "npv": "NPV",
    "misclassification": "misclassification",
    "net_benefit": "net benefit",
    "net_benefit_treat_all": "net benefit, treat all",
    "expected_cost": "expected cost",
    "expected_cost_treat_all": "expected cost, treat all",
    "expected_cost_treat_none": "expected cost, treat none",
    "expected_cost_perfect": "expected cost, perfect model",
    "pcf": "PCF",
    "pnf": "PNF",
    "ipcf": "integrated PCF",
    "ipnf": "integrated PNF",
    "nri": "NRI",
    "nri_cases": "NRI among cases",
    "nri_non_cases": "NRI among non-cases",
    "continuous_nri": "continuous NRI (Pfeiffer & Gail 7.10)",
    "category_free_nri": "category-free NRI (Pencina)",
    "idi": "IDI",
}
JOINT_TESTS = {"joint_likelihood_ratio": "likelihood-ratio", "joint_wald": "Wald"}
_PERCENTAGES = {"observed_risk", "predicted_risk", "reclassified_risk", "share_above_threshold", "pcf", "pnf"}
_PERCENTAGES |= {"sensitivity", "specificity", "ppv", "npv", "misclassification"}
_HEADINGS = {"risk_group": "risk group", "follow_up_year": "follow-up year", "age_band": "attained age"}


def heading(grouping: str) -> str:
    return _HEADINGS.get(grouping, grouping)


def group(row: Row) -> str:
    return "(blank)" if row["group"] is None else row["group"]


def span(horizon: str) -> str:
    if horizon.startswith("age:"):
        return f"to age {horizon[4:]}"
    return f"over {horizon} year{'s' * (horizon != '1')}"


def count(value: float | None) -> str:
    return "-" if value is None else f"{value:,.0f}" if float(value).is_integer() else f"{value:,.1f}"


def percent(share: float) -> str:
    return f"{100 * share:.4g}%"


def p_value(value: float | None) -> str:
    return "" if value is None else "p < 0.001" if value < 0.001 else f"p = {value:.3f}"


def absent(row: Row | None) -> str:
    """What stands where a row has no number."""
    return (
        (row["note"] or "-").partition(":")[0] if row and not (row["note"] or "").startswith("biased") else "-"
    )


def chi_square(row: Row | None) -> str:
    if row is None or row["p_value"] is None:
        return absent(row)
    value = "infinite" if row["estimate"] is None else f"{row['estimate']:.1f} on {row['df']} df"
    return f"chi-square {value}, {p_value(row['p_value'])}"


def interval(value: float, lower: float | None, upper: float | None, decimals: int = 2, unit: str = "") -> str:
    def shown(number: float) -> str:
        text = f"{number:.{decimals}f}" if abs(number) < 1000 or decimals == 0 else f"{number:.5g}"
        return "infinite" if math.isinf(number) else text.removeprefix("-" * (float(text) == 0)) + unit

    return shown(value) + ("" if lower is None or upper is None else f" ({shown(lower)} to {shown(upper)})")


def turned(
    value: float | None, lower: float | None, upper: float | None, inverted: bool
) -> tuple[float | None, ...]:
    """An O/E and its limits, as E/O if that is wanted."""
    if not inverted:
        return value, lower, upper
    return tuple(None if each is None else 1 / each if each else math.inf for each in (value, upper, lower))


def ratio(row: Row | None, inverted: bool = False) -> str:
    """Of a row of `calibration`, or a ratio in `metrics`."""
    if row is None:
        return "-"
    names = ("oe", "oe_lower", "oe_upper") if "oe" in row else ("estimate", "lower", "upper")
    value, lower, upper = turned(row[names[0]], row[names[1]], row[names[2]], inverted)
    return absent(row) if value is None else interval(value, lower, upper)


def estimate(row: Row) -> str:
    return interval(row["estimate"], row["lower"], row["upper"])


def multiplier(row: Row, inverted: bool = False) -> str:
    """A coefficient on the log scale, as a ratio."""
    values = {name: row[name] and math.exp(min(row[name], 700)) for name in ("lower", "upper")}
    return ratio(row | values | {"estimate": math.exp(min(row["estimate"], 700))}, inverted)


def multiplied(row: Row, per: float) -> str:
    """An estimate on the log scale, as a ratio or a rate, to about three digits."""
    value, lower, upper = (
        None if row[k] is None else per * math.exp(min(row[k], 600)) for k in ("estimate", "lower", "upper")
    )
    assert value is not None
    size = min(value, 10 * ((upper or math.inf) - value)) or 1.0
    return interval(value, lower, upper, min(max(2 - math.floor(math.log10(3 * size)), 0), 6))


def measure(row: Row | None) -> str:
    """A row of `metrics`, to the digits that its standard error warrants."""
    if row is None or row["estimate"] is None:
        return absent(row)
    scale = 100 if row["metric"].removesuffix("_difference") in _PERCENTAGES else 1
    value, lower, upper = (row[name] and scale * row[name] for name in ("estimate", "lower", "upper"))
    size = scale * (3 * (row["se"] or 0) or abs(row["estimate"]) / 10)
    decimals = min(max(1 - math.floor(math.log10(size)), 0), 8) if size else 0
    doubt = " (unreliable)" * (row["note"] or "").startswith("unreliable")
    return interval(value, lower, upper, decimals, "%" * (scale > 1)) + doubt
