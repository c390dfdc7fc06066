"""The textbook definitions, pair by pair and time by time, with no code in common with riskspark.

Each is a function of the sampling weights that also takes complex ones, so that `influence` can differentiate
it exactly. `weight` is a sampling weight, and `share` a censoring weight: the shares add up to 1.
"""

import numpy as np

CENSORED, DISEASE, COMPETING = range(3)
COMPLEX_STEP = 1e-30
NEWTON_STEPS = 12
THRESHOLD = 0.3
COSTS = {"true_positive": 2, "false_negative": 9, "false_positive": 4, "true_negative": 1, "assessment": 0.5}
"""Their best threshold is `THRESHOLD`."""
WITHOUT_A_DIFFERENCE = {"observed_risk", "net_benefit_treat_all", "mean_risk_difference"}


def influence(statistics, weight):
    """Return {name: (estimate, its derivative in each person's weight)}, by the complex-step method."""
    nudged = [statistics(weight + 1j * COMPLEX_STEP * direction) for direction in np.eye(len(weight))]
    results = {}
    for name, value in nudged[0].items():
        derivatives = np.array([values[name].imag for values in nudged]) / COMPLEX_STEP
        results[name] = value.real, derivatives
    return results


def concordance(pairs, score, weight):
    """Return the weight of the pairs [case, other] that are in the right order, and that of all the pairs."""
    is_higher = score[:, None] > score
    is_tied = score[:, None] == score
    return weight @ (pairs * (is_higher + is_tied / 2)) @ weight, weight @ pairs @ weight


def share_concordant(pairs, score, weight):
    concordant, comparable = concordance(pairs, score, weight)
    return concordant / comparable


def at_risk_with(case, time, entry=-np.inf):
    """Return the pairs [case, other] in which the other is at risk when the case is diagnosed."""
    leaves_later = (time > time[:, None]) | ((time == time[:, None]) & ~case)
    has_entered = entry < time[:, None]
    return case[:, None] & leaves_later & has_entered


def ipcw(time, event, weight, horizon):
    """Return each person's share, from the Kaplan-Meier estimate of staying uncensored."""

    def chance_uncensored(is_early_enough):
        chance = 1.0
        for moment in np.unique(time[(event == CENSORED) & is_early_enough]):
            censored = (time == moment) & (event == CENSORED)
            at_risk = censored | (time > moment)
            chance = chance * (1 - weight[censored].sum() / weight[at_risk].sum())
        return chance

    def inverse_chance(exit_time, exit_event):
        if exit_time > horizon:
            return 1 / chance_uncensored(time <= horizon)
        if exit_event == CENSORED:
            return 0
        return 1 / chance_uncensored(time < exit_time)

    return weight * np.array(list(map(inverse_chance, time, event))) / weight.sum()


def wolbers_pairs(time, event, weight, horizon, stratum=None):
    """Return the censoring weight of each pair [case, other], with a Kaplan-Meier curve for each stratum."""
    stratum = np.zeros(len(time)) if stratum is None else stratum
    # These are G(t-) and G(t) as [the person whose time t is, the person whose stratum's curve G is].
    before = np.ones((len(time), len(time)), dtype=weight.dtype)
    after = before.copy()
    for moment, group in sorted(set(zip(time[event == CENSORED], stratum[event == CENSORED], strict=True))):
        censored = (time == moment) & (event == CENSORED) & (stratum == group)
        staying = weight[(time > moment) & (stratum == group)].sum()
        factor = staying / (staying + weight[censored].sum())
        before[np.ix_(time > moment, stratum == group)] *= factor
        after[np.ix_(time >= moment, stratum == group)] *= factor

    outlasts = time > time[:, None]
    has_competed = ~outlasts & (event == COMPETING)
    own = np.diag(before)
    case = (event == DISEASE) & (time <= horizon)
    return (case / own)[:, None] * (outlasts / np.where(outlasts, after, 1) + has_competed / own)


def auc_within_folds(people, risk, fold, horizon):
    """Return the AUC of the pairs of a case and a non-case who are in one fold."""
    time = people.follow_up.to_numpy()
    event = people.event.to_numpy()
    case = (event == 1) & (time <= horizon)
    pairs = case[:, None] & ~case & (fold[:, None] == fold)
    return share_concordant(pairs, risk, ipcw(time, event, np.ones(len(people)), horizon))


def logistic(columns, offset, case, share):
    beta = np.zeros(columns.shape[1], dtype=share.dtype)
    for _ in range(NEWTON_STEPS):
        fitted = 1 / (1 + np.exp(-offset - columns @ beta))
        information = columns.T * (share * fitted * (1 - fitted)) @ columns
        score = columns.T @ (share * (case - fitted))
        beta = beta + np.linalg.solve(information, score)
    return beta


def cases_less_non_cases(values, case, share):
    return share @ (values * case) / (share @ case) - share @ (values * ~case) / (share @ ~case)


def discrimination(risk, case, share, is_older):
    pairs = case[:, None] & ~case
    stratified_auc = 0
    for in_band in (~is_older, is_older):
        auc_in_band = share_concordant(pairs & in_band & in_band[:, None], risk, share)
        stratified_auc = stratified_auc + auc_in_band * (share @ (case & in_band)) / (share @ case)
    cases_with_everyone = np.outer(case, np.ones(len(case), dtype=bool))
    return {
        "auc": share_concordant(pairs, risk, share),
        "age_stratified_auc": stratified_auc,
        "ipcf": share_concordant(cases_with_everyone, risk, share),
    }


def scores(risk, case, share):
    brier = share @ (case - risk) ** 2
    brier_of_observed_risk = share @ (case - share @ case) ** 2
    return {
        "brier": brier,
        "scaled_brier": 1 - brier / brier_of_observed_risk,
        "log_score": -share @ np.log(np.where(case, risk, 1 - risk)),
        "mean_risk_difference": cases_less_non_cases(risk, case, share),
    }


def decisions(risk, case, share):
    above = risk > THRESHOLD
    tp = share @ (above & case)
    fp = share @ (above & ~case)
    fn = share @ (~above & case)
    tn = share @ (~above & ~case)
    odds = THRESHOLD / (1 - THRESHOLD)
    cost_of_treated = COSTS["true_positive"] * tp + COSTS["false_positive"] * fp
    cost_of_untreated = COSTS["false_negative"] * fn + COSTS["true_negative"] * tn
    return {
        "sensitivity": tp / (tp + fn),
        "specificity": tn / (tn + fp),
        "ppv": tp / (tp + fp),
        "npv": tn / (tn + fn),
        "misclassification": fp + fn,
        "net_benefit": tp - fp * odds,
        "net_benefit_treat_all": share @ case - (1 - share @ case) * odds,
        "expected_cost": cost_of_treated + cost_of_untreated + COSTS["assessment"],
    }


def calibration(risk, case, share):
    logit = np.log(risk / (1 - risk))
    ones = np.ones((len(risk), 1))
    (in_the_large,) = logistic(ones, logit, case, share)
    intercept, slope = logistic(np.column_stack([ones, logit]), 0, case, share)
    return {
        "observed_risk": share @ case,
        "logistic_in_the_large": in_the_large,
        "logistic_intercept": intercept,
        "logistic_slope": slope,
    }


def reclassification(old_risk, new_risk, risk_cuts, case, share):
    groups_moved = np.digitize(new_risk, risk_cuts) - np.digitize(old_risk, risk_cuts)
    return {
        "nri": cases_less_non_cases(np.sign(groups_moved), case, share),
        "continuous_nri": cases_less_non_cases(new_risk > old_risk, case, share),
        "category_free_nri": cases_less_non_cases(np.sign(new_risk - old_risk), case, share),
        "idi": cases_less_non_cases(new_risk - old_risk, case, share),
    }


def two_models(people, horizon, risk_cuts, age_cut, weight):
    """Return {(model, metric): estimate} for the risks in the columns a and b."""
    time = people.follow_up.to_numpy()
    event = people.event.to_numpy()
    case = (event == DISEASE) & (time <= horizon)
    share = ipcw(time, event, weight, horizon)

    def one_model(risk):
        return {
            **discrimination(risk, case, share, is_older=people.entry_age.to_numpy() >= age_cut),
            **scores(risk, case, share),
            **decisions(risk, case, share),
            **calibration(risk, case, share),
            "c_index": share_concordant(at_risk_with(event == DISEASE, time), risk, weight),
        }

    of_a = one_model(people.a.to_numpy())
    of_b = one_model(people.b.to_numpy())
    for metric in of_a.keys() - WITHOUT_A_DIFFERENCE:
        of_b[f"{metric}_difference"] = of_b[metric] - of_a[metric]
    of_b |= reclassification(people.a.to_numpy(), people.b.to_numpy(), risk_cuts, case, share)

    estimates = {("a", metric): value for metric, value in of_a.items()}
    return estimates | {("b", metric): value for metric, value in of_b.items()}


def through_time(time, event, weight, until):
    """Return the disease's count, Nelson-Aalen, 1 - Kaplan-Meier and Aalen-Johansen."""
    cumulative_hazard = absolute_risk = 0 * weight[0]
    net_survival = overall_survival = 1 + 0 * weight[0]
    for moment in np.unique(time[time <= until]):
        at_risk = weight[time >= moment].sum()
        hazard = weight[(time == moment) & (event == DISEASE)].sum() / at_risk
        competing_hazard = weight[(time == moment) & (event == COMPETING)].sum() / at_risk
        cumulative_hazard = cumulative_hazard + hazard
        absolute_risk = absolute_risk + overall_survival * hazard
        net_survival = net_survival * (1 - hazard)
        overall_survival = overall_survival * (1 - hazard - competing_hazard)
    return {
        "count": weight[(time <= until) & (event == DISEASE)].sum(),
        "hazard": cumulative_hazard,
        "net_risk": 1 - net_survival,
        "absolute_risk": absolute_risk,
    }


def survey_variance(z, people):
    """Return the variance of the clusters' totals about their stratum's mean."""
    total = 0.0
    for _, stratum in people.assign(z=z).groupby("stratum"):
        cluster_totals = stratum.groupby("psu").z.sum()
        total += len(cluster_totals) * cluster_totals.var(ddof=1)
    return total


def case_cohort_variance(z, people):
    """Return the cohort's variance, plus Hajek's for the draw in each stratum."""
    weight = people.weight.to_numpy()
    total = z @ (z / weight)
    for stratum in people.stratum.unique():
        drawn = (people.stratum == stratum).to_numpy() & (weight > 1)
        chance_left_out = 1 - 1 / weight[drawn]
        deviations = z[drawn] - np.average(z[drawn], weights=chance_left_out)
        total += drawn.sum() / (drawn.sum() - 1) * chance_left_out @ deviations**2
    return total


def variance(derivatives, people, design):
    """Return the variance of an estimate that has these derivatives in the people's weights."""
    z = derivatives * people.weight.to_numpy()
    if design is None:
        return z @ z
    return survey_variance(z, people) if design == "survey" else case_cohort_variance(z, people)
