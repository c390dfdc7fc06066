"""Simulated sites under a known model, as the arrays that the tests across groups work on."""

import json
from collections import Counter
from types import SimpleNamespace

import numpy as np

from riskspark.statistics.calibration.dispersion import dispersion_of
from riskspark.statistics.calibration.residuals import Entries, Residuals, ResidualSums
from riskspark.statistics.sampling import SamplingDesign, _StratifiedDesign, _UnitSizes
from riskspark.statistics.settings import Sampling


def people_in_sites(
    random, sizes, hazard=0.01, tau=0.0, clusters=0, cluster_sd=0.0, crossed=False, unequal=0.0
):
    """Each site's true O/E is exp(tau z). A cluster lies in one site, or if `crossed` in all of them."""
    site = np.repeat(np.arange(len(sizes)), sizes)
    true_ratio = np.exp(tau * random.normal(size=len(sizes)))
    model = hazard * np.exp(0.5 * random.normal(size=len(site)))
    truth = model * true_ratio[site]
    cluster = None
    if clusters:
        shares = np.exp(unequal * np.linspace(-1.7, 1.7, clusters))
        cluster = random.choice(clusters, len(site), p=shares / shares.sum()) + (
            0 if crossed else clusters * site
        )
        truth = truth * np.exp(cluster_sd * random.normal(size=cluster.max() + 1) - cluster_sd**2 / 2)[cluster]
    to_event = random.exponential(1 / truth)
    years = np.minimum(to_event, random.uniform(3, 7, len(site)))
    return SimpleNamespace(
        site=site,
        cluster=cluster,
        hazard=model,
        years=years,
        observed=(years == to_event) * 1.0,
        expected=model * years,
        true_ratio=true_ratio,
        weight=None,
        stratum=None,
        design=None,
    )


def _only(people, kept):
    for name in ("site", "hazard", "years", "observed", "expected", "weight", "stratum"):
        setattr(people, name, getattr(people, name)[kept])
    return people


def case_cohort(random, people, share=0.1, by_site=False):
    """All cases, and a fixed share of the others: of all of them, or of each site's."""
    people.stratum = people.site if by_site else np.zeros_like(people.site)
    people.weight = people.observed.copy()
    for stratum in np.unique(people.stratum):
        others = np.flatnonzero((people.stratum == stratum) & (people.observed == 0))
        drawn = random.choice(others, min(max(round(share * len(others)), 2), len(others)), replace=False)
        people.weight[drawn] = len(others) / max(len(drawn), 1)
    people.design = "case_cohort"
    return _only(people, people.weight > 0)


def survey(random, people, sd=0.0, site_sd=0.0, by_site=False):
    """Log-normal weights, which may differ between the sites."""
    of_site = site_sd * random.normal(size=len(people.true_ratio))
    people.weight = 20 * np.exp(sd * random.normal(size=len(people.site)) + of_site[people.site])
    people.stratum = people.site if by_site else np.zeros_like(people.site)
    people.design = "survey"
    return people


def design_and_units(people):
    if people.weight is None:
        return SamplingDesign(weighted=False), np.zeros(len(people.site), dtype=np.int32)
    has_clusters = people.cluster is not None
    keys, unit = np.unique(
        people.stratum * 10**6 + (people.cluster if has_clusters else 0), return_inverse=True
    )
    labels = [json.dumps([f"{key // 10**6:06}", f"{key % 10**6:06}"]) for key in keys.tolist()]
    q = np.ones(len(unit)) if people.design == "survey" else 1 - 1 / people.weight
    sizes = _UnitSizes(*(Counter(dict(zip(labels, np.bincount(unit, x), strict=True))) for x in (q > 1e-9, q)))
    sampling = Sampling(design=people.design, strata=["stratum"], cluster="cluster" if has_clusters else None)
    return _StratifiedDesign(sampling, sizes), unit


def totals(people):
    """Each site's O and E, and its dispersion if the people have weights."""
    sites = len(people.true_ratio)
    weight = np.ones(len(people.site)) if people.weight is None else people.weight
    observed, expected = (
        np.bincount(people.site, weight * x, sites) for x in (people.observed, people.expected)
    )
    if people.weight is None:
        return observed, expected, None
    design, unit = design_and_units(people)
    entries = Entries(np.arange(len(weight)), people.site, people.observed, people.expected)
    sums = ResidualSums.of(design, weight, unit, entries, sites)
    return observed, expected, dispersion_of(Residuals(design, sums, observed, expected))
