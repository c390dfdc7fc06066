"""The true value of each measure in a simulated population, by quadrature. Nothing here uses riskspark.

A person has independent standard normal x and e. Her hazard of the disease is 0.012 exp(0.8 x), and of death
0.02. She enters at an age between 45 and 60, and is censored between 2 and 12 years later, both uniformly. The
model "true" knows her hazard, and the model "noisy" takes it to be 0.012 exp(0.6 x + 0.5 e).
"""

from functools import cache

import numpy as np
from scipy.special import expit, logit

BASELINE_HAZARD = 0.012
DEATH_HAZARD = 0.02
ENTRY_AGES = (45, 60)
CENSORING_TIMES = (2, 12)
HORIZON = 5
THRESHOLD = 0.08
PROPORTION = 0.4


def true_relative_risk(x):
    return np.exp(0.8 * x)


def noisy_relative_risk(x, e):
    return np.exp(0.6 * x + 0.5 * e)


def normal_grid(points):
    """Return evenly spaced values of a standard normal, and their probabilities."""
    values = np.linspace(-6, 6, points)
    density = np.exp(-(values**2) / 2)
    return values, density / density.sum()


def midpoints(start, end, steps):
    width = (end - start) / steps
    return start + width * (np.arange(steps) + 0.5), width


def absolute_risk(hazard, death_hazard=DEATH_HAZARD, years=HORIZON):
    either = hazard + death_hazard
    return hazard / either * -np.expm1(-either * years)


def uncensored(years):
    first, last = CENSORING_TIMES
    return np.clip((last - years) / (last - first), 0, 1)


def concordant_pairs(rank, cases, others):
    """Return the mass of pairs in which the case ranks higher, with ties as a half, and that of all pairs."""
    cases_at_rank = np.bincount(rank.ravel(), cases.ravel())
    others_at_rank = np.bincount(rank.ravel(), others.ravel())
    others_below = np.cumsum(others_at_rank) - others_at_rank / 2
    return np.array([cases_at_rank @ others_below, cases.sum() * others.sum()])


def concordance(rank, risk_sets):
    """Return the share of concordant pairs, over (cases, others) at each of several times."""
    concordant, pairs = sum(concordant_pairs(rank, cases, others) for cases, others in risk_sets)
    return concordant / pairs


class Population:
    """A grid [x, e] of kinds of people, with the share of the population that each kind is."""

    def __init__(self):
        x, share_of_x = normal_grid(2001)
        e, share_of_e = normal_grid(41)
        self.share = np.outer(share_of_x, share_of_e)
        self.hazard = BASELINE_HAZARD * true_relative_risk(x)[:, None]
        self.cases = self.share * absolute_risk(self.hazard)
        self.non_cases = self.share - self.cases
        self.model_hazards = {
            "true": np.broadcast_to(self.hazard, self.share.shape),
            "noisy": BASELINE_HAZARD * noisy_relative_risk(x[:, None], e),
        }

    def event_free(self, years):
        return np.exp(-(self.hazard + DEATH_HAZARD) * years)

    def at_risk(self, years):
        return self.event_free(years) * uncensored(years)

    def person_years(self, until):
        times, width = midpoints(0, until, 240)
        return self.share * self.at_risk(times).sum(axis=1, keepdims=True) * width

    def risk_sets_by_follow_up(self):
        times, _ = midpoints(0, CENSORING_TIMES[1], 24)
        for years in times:
            at_risk = self.share * self.at_risk(years)
            yield at_risk * self.hazard, at_risk

    def risk_sets_by_age(self):
        entry_ages, _ = midpoints(*ENTRY_AGES, 150)
        ages, _ = midpoints(ENTRY_AGES[0], ENTRY_AGES[1] + CENSORING_TIMES[1], 27)
        for age in ages:
            years_since_entry = age - entry_ages[entry_ages < age]
            at_risk = self.share * self.at_risk(years_since_entry).sum(axis=1, keepdims=True)
            yield at_risk * self.hazard, at_risk


def discrimination(people, risk):
    rank = np.unique(risk, return_inverse=True)[1]
    auc = concordance(rank, [(people.cases, people.non_cases)])
    return {
        "auc": auc,
        "age_stratified_auc": auc,  # Age tells nothing of risk, so every band has the same AUC.
        "c_index": concordance(rank, people.risk_sets_by_follow_up()),
        "pooled_c_index": concordance(rank, people.risk_sets_by_age()),
    }


def scores(people, risk):
    incidence = people.cases.sum()
    brier = np.sum(people.cases * (1 - risk) ** 2 + people.non_cases * risk**2)
    return {
        "brier": brier,
        "scaled_brier": 1 - brier / (incidence * (1 - incidence)),
        "log_score": -np.sum(people.cases * np.log(risk) + people.non_cases * np.log1p(-risk)),
    }


def accuracy(people, risk):
    above = risk > THRESHOLD
    true_positive = people.cases[above].sum()
    false_negative = people.cases[~above].sum()
    false_positive = people.non_cases[above].sum()
    true_negative = people.non_cases[~above].sum()
    return {
        "sensitivity": true_positive / (true_positive + false_negative),
        "specificity": true_negative / (true_negative + false_positive),
        "ppv": true_positive / (true_positive + false_positive),
        "npv": true_negative / (true_negative + false_negative),
        "net_benefit": true_positive - false_positive * THRESHOLD / (1 - THRESHOLD),
    }


def concentration(people, risk):
    highest_first = np.argsort(-risk, axis=None)
    followed = np.cumsum(people.share.ravel()[highest_first])
    cases_followed = np.cumsum(people.cases.ravel()[highest_first]) / people.cases.sum()
    proportions, width = midpoints(PROPORTION, 1, 1000)
    return {
        "pcf": np.interp(PROPORTION, followed, cases_followed),
        "pnf": np.interp(PROPORTION, cases_followed, followed),
        "ipcf": np.interp(proportions, followed, cases_followed).sum() * width,
        "ipnf": np.interp(proportions, cases_followed, followed).sum() * width,
    }


def logistic_regression(people, terms, offset):
    """Solve the population's score equations by Newton's method."""
    share = people.share.ravel()
    beta = np.zeros(len(terms))
    for _ in range(8):
        fitted = expit(beta @ terms + offset)
        score = terms @ (people.cases.ravel() - share * fitted)
        information = terms * (share * fitted * (1 - fitted)) @ terms.T
        beta += np.linalg.solve(information, score)
    return beta


def calibration_at_horizon(people, risk):
    logits = logit(risk).ravel()
    ones = np.ones(len(logits))
    (in_the_large,) = logistic_regression(people, np.array([ones]), logits)
    _, slope_less_one = logistic_regression(people, np.array([ones, logits]), logits)
    return {
        "observed_risk": people.cases.sum(),
        "observed_to_predicted": people.cases.sum() / np.sum(people.share * risk),
        "logistic_in_the_large": in_the_large,
        "logistic_slope": 1 + slope_less_one,
    }


def calibration_through_time(people, model_hazard):
    def count_ratio(until):
        person_years = people.person_years(until)
        return np.sum(person_years * people.hazard) / np.sum(person_years * model_hazard)

    def net_risk(hazard):
        return np.sum(people.share * -np.expm1(-hazard * HORIZON))

    observed_hazard = -np.log1p(-net_risk(people.hazard))
    times, width = midpoints(0, HORIZON, 20)
    mean_hazards = [np.average(model_hazard, weights=people.share * people.event_free(t)) for t in times]
    expected_hazard = sum(mean_hazards) * width
    return {
        "oe": count_ratio(CENSORING_TIMES[1]),
        "oe_count": count_ratio(HORIZON),
        "observed_hazard": observed_hazard,
        "oe_hazard": observed_hazard / expected_hazard,
        "oe_net_risk_at_entry": net_risk(people.hazard) / net_risk(model_hazard),
        "oe_net_risk_at_risk": net_risk(people.hazard) / -np.expm1(-expected_hazard),
        "oe_absolute_risk": people.cases.sum() / np.sum(people.share * absolute_risk(model_hazard)),
    }


def reclassification(people, old_risk, new_risk):
    def cases_less_non_cases(values):
        return np.average(values, weights=people.cases) - np.average(values, weights=people.non_cases)

    groups_moved_up = (new_risk >= THRESHOLD).astype(float) - (old_risk >= THRESHOLD)
    return {
        "nri": cases_less_non_cases(groups_moved_up),
        "continuous_nri": cases_less_non_cases(new_risk > old_risk),
        "idi": cases_less_non_cases(new_risk - old_risk),
    }


def measures_at_horizon(people, risk):
    values = {}
    for measures in (discrimination, scores, accuracy, concentration, calibration_at_horizon):
        values |= measures(people, risk)
    return values


@cache
def of_the_noisy_model():
    """Return each measure by name, with the differences from the true model."""
    people = Population()
    true_risk = absolute_risk(people.model_hazards["true"])
    noisy_risk = absolute_risk(people.model_hazards["noisy"])
    of_true = measures_at_horizon(people, true_risk)
    of_noisy = measures_at_horizon(people, noisy_risk)
    differences = {f"{name}_difference": of_noisy[name] - of_true[name] for name in of_noisy}
    through_time = calibration_through_time(people, people.model_hazards["noisy"])
    return of_noisy | differences | through_time | reclassification(people, true_risk, noisy_risk)
