"""What a run found, in plain words. A verdict needs a 95% interval that leaves out the ideal value."""

from collections.abc import Iterator

from riskspark.core.result_rows import Row
from riskspark.report import words
from riskspark.report.finished import FinishedRun


def _side(row: Row, ideal: float, prefix: str = "") -> int:
    """1 if the interval is above the ideal, -1 if below, else 0."""
    lower, upper = row[f"{prefix}lower"], row[f"{prefix}upper"]
    return 0 if lower is None or upper is None else (lower > ideal) - (upper < ideal)


def _overall(run: FinishedRun, model: str) -> Iterator[str]:
    row = run.overall_ratio(model)
    if row and row["oe"] is not None:
        during = words.span(row["horizon"]) if row["horizon"] else "over all follow-up"
        estimated = run.settings.get("weighted") or row["method"] == "aalen_johansen"
        observed = f"{'an estimated ' * bool(estimated)}{row['observed']:,.0f}"
        counts = (
            f"it expected {row['expected']:,.{int(row['expected'] < 10)}f} cases {during}, and there were "
            f"{observed}"
        )
        verdicts = ("No sign that it is wrong overall", "It underestimates risk", "It overestimates risk")
        verdict = (
            "Its calibration was measured only by a biased method"
            if row["biased"]
            else verdicts[_side(row, 1, "oe_")]
        )
        if row["oe_lower"] is None:
            verdict = "There is no interval to judge it by"
        yield f"{verdict}: {counts}. {run.ratio} is {words.ratio(row, run.inverted)}."
    elif row:
        yield f"There is no overall {run.ratio} ({row['note'] or 'no case was expected'})."
    for horizon in () if row else run.years[:1]:
        observed_risk, predicted = (
            run.metric(m, model, horizon=horizon) for m in ("observed_risk", "predicted_risk")
        )
        if observed_risk and observed_risk["estimate"] is not None:
            yield (
                f"It predicted a mean risk of {words.measure(predicted)} {words.span(horizon)}; the observed "
                f"risk was {words.measure(observed_risk)}."
            )


def _patterns(run: FinishedRun, model: str) -> Iterator[str]:
    deciles = [row for row in run.ratios(model, "decile") if not row["biased"]]
    ends = {"lowest": deciles[0], "highest": deciles[-1]} if len(deciles) > 1 else {}
    said = [
        f"too {'low' if side > 0 else 'high'} in the {name} decile, where {run.ratio} is "
        f"{words.ratio(row, run.inverted)}"
        for name, row in ends.items()
        if (side := _side(row, 1, "oe_"))
    ]
    if said:
        yield f"Its risks are {', and '.join(said)}."
    slopes = run.rows("coefficients", model=model, fit="calibration_slope", term="slope")
    slopes += run.rows("metrics", model=model, metric="logistic_slope", grouping="overall")
    for slope in slopes[:1]:
        if side := _side(slope, 1):
            spread = "less" if side > 0 else "more"
            fault = (
                "It ranks people the wrong way round"
                if slope["upper"] < 0
                else f"Its risks are {spread} spread out than the observed ones"
            )
            yield f"{fault}: the calibration slope is {words.estimate(slope)}, where 1 is ideal."
    for row in run.rows("coefficients", model=model, fit="calibration_joint", term="year_1"):
        if side := _side(row, 0):
            yield (
                f"Against what it expects, the first year has {'more' if side > 0 else 'fewer'} cases than "
                "the next, "
                f"by a factor of {words.multiplier(row)}."
            )
    for column in run.settings.get("group_by", ()):
        test = run.metric("heterogeneity_chi_square", model, grouping=column)
        if test and test["p_value"] is not None and test["p_value"] < 0.05:
            yield f"Its calibration differs by {column} ({words.p_value(test['p_value'])})."


def _discrimination(run: FinishedRun, model: str) -> Iterator[str]:
    areas = run.rows("metrics", model=model, metric="auc", grouping="overall")
    if area := next((row for row in areas if row["lower"] is not None), None):
        yield (
            f"It ranks a case above a non-case {area['estimate']:.0%} of the time, a tie counting half, where "
            f"chance gives 50%: the AUC {words.span(area['horizon'])} is {words.measure(area)}."
        )
    elif (c := run.metric("c_index", model)) and c["estimate"] is not None:
        yield f"Harrell's C is {words.measure(c)}, where chance gives 0.5."


def _decisions(run: FinishedRun, model: str) -> Iterator[str]:
    for horizon in run.years[:1]:
        better: list[str] = []
        others: list[str] = []
        for row in run.rows("metrics", model=model, metric="net_benefit", grouping="overall", horizon=horizon):
            everyone = run.metric("net_benefit_treat_all", model, horizon=horizon, threshold=row["threshold"])
            if everyone and None not in (row["estimate"], everyone["lower"]):
                wins = row["estimate"] > max(everyone["estimate"], 0) + 1e-12
                (better if wins else others).append(words.percent(row["threshold"]))
        if better:
            yield (
                f"Treating by its risk {words.span(horizon)} has a higher estimated net benefit than treating "
                "everyone or nobody at "
                f"a threshold of {_either(better)}" + (f", but not {_either(others)}." if others else ".")
            )
        elif others:
            yield (
                f"Treating by its risk {words.span(horizon)} does no better than treating everyone or nobody "
                f"at a threshold of {_either(others)}."
            )


def _either(items: list[str]) -> str:
    return " or ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def _comparison(run: FinishedRun, model: str) -> Iterator[str]:
    for metric, quality, sign in (("auc", "discrimination", 1), ("brier", "accuracy", -1)):
        gaps = run.rows("metrics", model=model, metric=f"{metric}_difference", grouping="overall")
        for row in [row for row in gaps if row["lower"] is not None][:1]:
            verdict = ("not clearly different from", "better than", "worse than")[sign * _side(row, 0)]
            yield (
                f"Its {quality} is {verdict} that of {row['reference']}: its {words.METRICS[metric]} "
                f"{words.span(row['horizon'])} differs by {words.measure(row)}."
            )


def findings(run: FinishedRun, model: str) -> list[str]:
    parts = (_overall, _patterns, _discrimination, _comparison, _decisions)
    return [sentence for part in parts for sentence in part(run, model)] or [
        "There is no headline finding: see the sections below, and the notes."
    ]
