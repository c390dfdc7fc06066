"""A fitted model's ratios and baselines."""

import numpy as np

from riskspark.report import drawing
from riskspark.report.drawing import Picture, drawn
from riskspark.report.finished import FinishedRun

MOST_TERMS, MOST_STRATA = 40, 6
_CAUSES = {"disease": "the disease", "competing": "the competing event"}


@drawn
def ratios(run: FinishedRun, model: str) -> Picture | None:
    fits = {
        fit: [
            r
            for r in run.rows("coefficients", model=model, fit=fit)
            if r["estimate"] is not None and r["term"] != "intercept"
        ]
        for fit in (*_CAUSES, "published")
    }
    fits = {fit: rows for fit, rows in fits.items() if rows}
    terms = list(dict.fromkeys(row["term"] for rows in fits.values() for row in rows))
    if not 0 < len(terms) <= MOST_TERMS:
        return None
    figure, (axes,) = drawing.panels(1, 1, 1.3 + len(terms) * (0.16 + 0.08 * len(fits)), left=3.0)
    shown, names = [], _CAUSES | ({"disease": "the outcome"} if run.record["job"] == "screening" else {})
    for k, (fit, rows) in enumerate(fits.items()):
        shown.append(np.exp(np.clip(drawing.columns_of(rows, "estimate", "lower", "upper"), -12, 12)))
        at = np.array([terms.index(row["term"]) for row in rows]) + 0.22 * (k - (len(fits) - 1) / 2)
        drawing.whiskers(axes, at, shown[-1], drawing.colour(k), names.get(fit, fit), across=True)
    axes.set_yticks(range(len(terms)), [drawing.label(term, 40) for term in terms])
    axes.set(ylim=(len(terms) - 0.5, -0.5), xlabel="ratio, with its 95% interval")
    drawing.ratio_scale(axes, np.hstack(shown), across=True)
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, borderaxespad=0)
    return figure


@drawn
def baselines(run: FinishedRun, model: str) -> Picture | None:
    points = [row for row in run.rows("curves", model=model) if row["curve"].startswith("baseline_cumulative")]
    causes = list(dict.fromkeys(row["cause"] for row in points))
    groups = list(dict.fromkeys(row["group"] for row in points))
    if not 0 < len(groups) <= MOST_STRATA:
        return None
    figure, panels = drawing.panels(1, len(causes), 3.0, left=0.95, gap=0.95)
    age = next(it for it in run.settings["models"] if it["name"] == model)["time_scale"] == "age"
    style = "default" if run.rows("curves", model=model, curve="baseline_hazard") else "steps-post"
    for axes, cause in zip(panels, sorted(causes, reverse=True), strict=True):
        for k, group in enumerate(groups):
            own = sorted(
                (row for row in points if (row["cause"], row["group"]) == (cause, group)),
                key=lambda row: row["x"],
            )
            drawing.line(
                axes, own, drawing.label(group) if len(groups) > 1 else None, drawing.colour(k), drawstyle=style
            )
        axes.set(
            title=_CAUSES[cause].capitalize(),
            xlabel="age" if age else "years since entry",
            ylabel="cumulative hazard",
        )
        drawing.legend(axes)
    return figure
