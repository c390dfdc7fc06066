"""The key `censoring`: estimates against their definitions, and errors against derivatives in the weights."""

from functools import cache

import brute_force as brute
import numpy as np
import pytest
from support import (
    curve,
    flat,
    given_risks,
    oe,
    one,
    rows,
    tied_cohort,
    validate,
)

PEOPLE = tied_cohort(90, 3)
BY_SITE = {"strata": "site"}
BY_BOTH = {"strata": "site", "formula": "entry_age + rr"}
DESIGNS = {
    None: None,
    "case_cohort": {"design": "case_cohort", "strata": "stratum"},
    "survey": {"design": "survey", "strata": "stratum", "cluster": "psu"},
}


def cox_hazards(time, is_censored, stratum, x, weight):
    """Return the hazard of censoring as [person, time], and the times, from plain loops."""
    times = np.unique(time[is_censored])
    steps = []
    for name in np.unique(stratum):
        for position, moment in enumerate(times):
            censored = (stratum == name) & is_censored & (time == moment)
            staying = (stratum == name) & (time > moment)
            if censored.any():
                takes_most = censored.sum() > 1 and weight[censored].sum().real > weight[staying].sum().real
                is_cox = x.shape[1] and staying.any() and not takes_most
                steps.append((stratum == name, position, censored, staying, is_cox))

    def turns(censored, staying, risk):
        """Yield each of Efron's turns: its share of the censored weight, and its risk set."""
        for turn in range(censored.sum()):
            yield (
                weight[censored].sum() / censored.sum(),
                risk * (staying + censored * (1 - turn / censored.sum())),
            )

    beta = np.zeros(x.shape[1], dtype=weight.dtype)
    for _ in range(6):
        score = 0 * beta
        information = 0 * np.outer(beta, beta)
        for _, _, censored, staying, is_cox in steps:
            score = score + is_cox * (weight * censored) @ x
            for share, parts in turns(censored, staying, weight * np.exp(x @ beta)) if is_cox else ():
                mean = parts @ x / parts.sum()
                score = score - share * mean
                information = information + share * ((x.T * parts) @ x / parts.sum() - np.outer(mean, mean))
        beta = beta + np.linalg.solve(information, score)

    relative = np.exp(x @ beta)
    hazards = np.zeros((len(time), len(times)), dtype=weight.dtype)
    for members, position, censored, staying, is_cox in steps:
        if is_cox:
            step = sum(share / parts.sum() for share, parts in turns(censored, staying, weight * relative))
            hazards[members, position] = step * relative[members]
        elif staying.any():
            hazards[members, position] = np.log(1 + weight[censored].sum() / weight[staying].sum())
    return hazards, times


@cache
def by_definition(terms, cap=np.inf):
    """Return some measures of PEOPLE's model a, each with its derivative in every person's weight."""
    time, event, risk = PEOPLE[["follow_up", "event", "a"]].to_numpy().T
    x = (PEOPLE[list(terms)] - PEOPLE[list(terms)].mean()).to_numpy(float)
    case = (event == 1) & (time <= 5)

    def measures(weight):
        hazards, times = cox_hazards(time, event == 0, PEOPLE.site.to_numpy(), x, weight)
        accrued = (hazards * ((times < time[:, None]) & (times <= 5))).sum(axis=1)
        inverse = np.where(np.exp(accrued.real) > cap, cap, np.exp(accrued))
        v = weight * ((event > 0) | (time > 5)) * inverse / weight.sum()
        share = v / v.sum()
        lowest = risk == risk.min()
        return {
            **brute.discrimination(risk, case, share, is_older=PEOPLE.entry_age.to_numpy() >= 55),
            **brute.decisions(risk, case, share),
            "logistic_slope": brute.calibration(risk, case, share)["logistic_slope"],
            "brier": v @ (case - risk) ** 2,
            "observed_risk": v @ case,
            "observed_to_predicted": v @ case / (weight @ risk / weight.sum()),
            "risk by 3": v @ (case & (time <= 3)),
            "risk in the lowest": v @ (case & lowest) / (weight @ lowest / weight.sum()),
        }

    return brute.influence(measures, PEOPLE.weight.to_numpy())


@pytest.fixture
def large_sample_intervals(monkeypatch):
    """Keep the normal intervals, which a cohort that is small enough for brute force would lose."""
    monkeypatch.setattr("riskspark.statistics.few_cases.judge_interval", lambda *_: None)


@pytest.mark.usefixtures("large_sample_intervals")
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(
    ("censoring", "terms", "digits"), [(BY_SITE, (), 7), (BY_BOTH, ("entry_age", "rr"), 5)]
)
def test_estimates_equal_their_definitions_and_errors_their_derivatives(design, censoring, terms, digits):
    keys = {"analyses": "all", "costs": brute.COSTS, "thresholds": 0.3, "age_bands": 55}
    results = validate(PEOPLE, given_risks("a"), sampling=DESIGNS[design], censoring=censoring, **keys)

    table = results.metrics[results.metrics.threshold.isin([0, 0.3]) | results.metrics.threshold.isna()]
    for name, (value, derivatives) in by_definition(terms).items():
        if name == "risk by 3":
            point = one(curve(results, "observed_absolute_risk"), x=3)
            reported = [point.y, point.y * np.log(point.y / point.lower) / 1.959963984540054]
        elif name == "risk in the lowest":
            reported = (
                rows(table, metric="observed_risk", grouping="decile").iloc[0][["estimate", "se"]].tolist()
            )
        else:
            reported = one(table, metric=name, grouping="overall")[["estimate", "se"]].tolist()
        standard_error = np.sqrt(brute.variance(derivatives, PEOPLE, design))
        assert reported == pytest.approx([value, standard_error], rel=10**-digits, abs=1e-12), name


@pytest.mark.usefixtures("large_sample_intervals")
def test_a_capped_weight_does_not_move_with_the_fit(monkeypatch):
    cap = 1.2
    monkeypatch.setattr(
        "riskspark.statistics.censoring_model.fit.least_chances", lambda curve, _: np.full(len(curve), 1 / cap)
    )

    results = validate(PEOPLE, given_risks("a"), censoring=BY_BOTH)

    for name in ("auc", "brier", "observed_risk"):
        value, derivatives = by_definition(("entry_age", "rr"), cap)[name]
        reported = one(results.metrics, metric=name, grouping="overall")[["estimate", "se"]].tolist()
        assert reported == pytest.approx([value, np.sqrt(brute.variance(derivatives, PEOPLE, None))], rel=1e-5)
    assert "were capped" in one(results.warnings, check="few_stay_uncensored").message


@pytest.mark.parametrize(("censoring", "terms"), [(BY_SITE, []), (BY_BOTH, ["entry_age", "rr"])])
def test_the_expected_count_integrates_each_persons_own_curve(censoring, terms):
    results = validate(PEOPLE, flat(0.1, 0.05, relative_risk="rr"), censoring=censoring, analyses="calibration")

    time, weight = PEOPLE[["follow_up", "weight"]].to_numpy().T
    site = PEOPLE.site.to_numpy()
    x = (PEOPLE[terms] - PEOPLE[terms].mean()).to_numpy(float)
    hazards, times = cox_hazards(time, PEOPLE.event.to_numpy() == 0, site, x, weight)
    uncensored = np.exp(-np.cumsum(np.pad(hazards, [(0, 0), (1, 0)]), axis=1))
    longest = PEOPLE.groupby("site").follow_up.transform("max").to_numpy()[:, None]
    edges = np.minimum(np.concatenate([[0], times, [np.inf]]), longest)
    hazard = 0.1 * PEOPLE.rr.to_numpy()[:, None]
    risk = hazard / (hazard + 0.05) * -np.expm1(-(hazard + 0.05) * edges)
    by_hand = weight @ (np.diff(risk) * uncensored).sum(axis=1)
    assert oe(results, method="censoring_weighted").expected.item() == pytest.approx(by_hand, rel=1e-5)
