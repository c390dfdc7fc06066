"""The textbook definitions, pair by pair and time by time, with no code in common with riskspark.

Each is a function of the weights that also takes complex ones, so `influence` differentiates it exactly.
"""

import numpy as np


def influence(statistics, weight):
    """{name: (estimate, its derivative in each person's weight)}"""
    nudged = [statistics(weight + 1e-30j * unit) for unit in np.eye(len(weight))]
    return {
        name: (nudged[0][name].real, np.array([each[name].imag for each in nudged]) * 1e30)
        for name in nudged[0]
    }


def concordance(pairs, score, w):
    """The weight of the pairs [case, other], and of those in the right order."""
    right = (score[:, None] > score) + (score[:, None] == score) / 2
    return w @ (pairs * right) @ w, w @ pairs @ w


def at_risk_with(case, time, entry=-np.inf):
    later = (time > time[:, None]) | ((time == time[:, None]) & ~case)
    return case[:, None] & later & (entry < time[:, None])


def ipcw(time, event, w, horizon):
    def staying(until):
        g = 1.0
        for u in np.unique(time[(event == 0) & until]):
            censored = (time == u) & (event == 0)
            g = g * (1 - w[censored].sum() / w[censored | (time > u)].sum())
        return g

    known = [
        1 / staying(time <= horizon) if t > horizon else 1 / staying(time < t) if e else 0
        for t, e in zip(time, event, strict=True)
    ]
    return w * np.array(known) / w.sum()


def logistic(columns, offset, case, v):
    beta = np.zeros(columns.shape[1], dtype=v.dtype)
    for _ in range(12):
        p = 1 / (1 + np.exp(-offset - columns @ beta))
        beta = beta + np.linalg.solve(columns.T * (v * p * (1 - p)) @ columns, columns.T @ (v * (case - p)))
    return beta


def one_model(risk, case, v, threshold, older):
    cases, above, x = v @ case, risk > threshold, np.log(risk / (1 - risk))
    tp, fp, fn, tn = (v @ ((above == high) & (case == ill)) for high, ill in [(1, 1), (1, 0), (0, 1), (0, 0)])
    pairs, brier = case[:, None] & ~case, v @ (case - risk) ** 2
    by_age = [np.divide(*concordance(pairs & band & band[:, None], risk, v)) for band in (~older, older)]
    intercept, slope = logistic(np.column_stack([x**0, x]), 0, case, v)
    return {
        "observed_risk": cases,
        "auc": np.divide(*concordance(pairs, risk, v)),
        "age_stratified_auc": (by_age[0] * (v @ (case & ~older)) + by_age[1] * (v @ (case & older))) / cases,
        "ipcf": np.divide(*concordance(np.outer(case, risk >= 0), risk, v)),
        "brier": brier,
        "scaled_brier": 1 - brier / (v @ (case - cases) ** 2),
        "log_score": -v @ np.log(np.where(case, risk, 1 - risk)),
        "mean_risk_difference": v @ (risk * case) / cases - v @ (risk * ~case) / (1 - cases),
        "sensitivity": tp / (tp + fn),
        "specificity": tn / (tn + fp),
        "ppv": tp / (tp + fp),
        "npv": tn / (tn + fn),
        "misclassification": fp + fn,
        "net_benefit": tp - fp * threshold / (1 - threshold),
        "net_benefit_treat_all": cases - (1 - cases) * threshold / (1 - threshold),
        "expected_cost": 2 * tp + 9 * fn + 4 * fp + 1 * tn + 0.5,
        "logistic_in_the_large": logistic(x[:, None] ** 0, x, case, v)[0],
        "logistic_intercept": intercept,
        "logistic_slope": slope,
    }


COSTS = {"true_positive": 2, "false_negative": 9, "false_positive": 4, "true_negative": 1, "assessment": 0.5}
"""Their best threshold is 0.3."""


def two_models(people, horizon, cuts, age, w):
    """{(model, metric): estimate} for the columns a and b, at the threshold 0.3."""
    time, event = people.follow_up.to_numpy(), people.event.to_numpy()
    case, v = (event == 1) & (time <= horizon), ipcw(time, event, w, horizon)
    a, b = people.a.to_numpy(), people.b.to_numpy()
    found = {}
    for model, risk in (("a", a), ("b", b)):
        own = one_model(risk, case, v, 0.3, people.entry_age.to_numpy() >= age)
        own["c_index"] = np.divide(*concordance(at_risk_with(event == 1, time), risk, w))
        found |= {(model, metric): value for metric, value in own.items()}
    for metric in own.keys() - {"observed_risk", "net_benefit_treat_all", "mean_risk_difference"}:
        found["b", f"{metric}_difference"] = found["b", metric] - found["a", metric]

    def contrast(change):
        return v @ (change * case) / (v @ case) - v @ (change * ~case) / (v @ ~case)

    found["b", "nri"] = contrast(np.sign(np.digitize(b, cuts) - np.digitize(a, cuts)))
    found["b", "continuous_nri"] = contrast(b > a)
    found["b", "category_free_nri"] = contrast(np.sign(b - a))
    found["b", "idi"] = contrast(b - a)
    return found


def through_time(time, event, w, until):
    """The disease's count, Nelson-Aalen, 1 - Kaplan-Meier and Aalen-Johansen."""
    hazard, net, risk, alive = 0 * w[0], 1 + 0 * w[0], 0 * w[0], 1.0
    for u in np.unique(time[time <= until]):
        own, other = (w[(time == u) & (event == cause)].sum() / w[time >= u].sum() for cause in (1, 2))
        hazard, net, risk, alive = hazard + own, net * (1 - own), risk + alive * own, alive * (1 - own - other)
    count = w[(time <= until) & (event == 1)].sum()
    return {"count": count, "hazard": hazard, "net_risk": 1 - net, "absolute_risk": risk}


def variance(u, people, design):
    z, w = u * people.weight.to_numpy(), people.weight.to_numpy()
    if design is None:
        return z @ z
    total = 0.0 if design == "survey" else z @ u
    for stratum in people.stratum.unique():
        inside = (people.stratum == stratum).to_numpy()
        if design == "survey":
            sums = np.array([z[inside & (people.psu == psu)].sum() for psu in people.psu[inside].unique()])
            total += len(sums) * sums.var(ddof=1)
        else:
            drawn = inside & (w > 1)
            left = 1 - 1 / w[drawn]
            total += (
                drawn.sum() / (drawn.sum() - 1) * left @ (z[drawn] - np.average(z[drawn], weights=left)) ** 2
            )
    return total
