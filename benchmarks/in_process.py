"""Each statistic beside its peer, on the same simulated data, in memory and with compiled code warm.

Neither side's time includes reading or checking the data. Ours runs on one thread, in the batches of a job. The
peers need R with survival, riskRegression, cmprsk and mice.
"""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import numpy_peers
import pandas as pd
from timing import Contest, print_contest, time_in_python, time_in_r
from workloads import (
    COMPETING_HAZARD,
    DISEASE_HAZARD,
    HORIZON_YEARS,
    MILLION,
    followed_cohort,
    scaled,
    term_names,
)

from riskspark.core.arrays import OLDEST_AGE, Floats
from riskspark.core.horizons import Horizon
from riskspark.core.limits import Limits
from riskspark.core.result_rows import ResultRows, Row
from riskspark.core.statistic import Computation, compute, merged, once, together
from riskspark.fitting.fitter import FitContext, FitterSetup
from riskspark.fitting.registry import build_fitter
from riskspark.formulas.variables import Variables
from riskspark.imputation.chains import Incomplete, Trainer
from riskspark.imputation.design import ImputationDesign
from riskspark.imputation.sample import DrawSample, Units
from riskspark.imputation.settings import Imputation
from riskspark.imputation.variables import Variable
from riskspark.kernels import mendel, pedigree_graph, peeling
from riskspark.kernels.hazards import integrate
from riskspark.models.catalogue import build_model
from riskspark.models.hazards import CohortHazards, Hazards
from riskspark.statistics.analyses import gathered
from riskspark.statistics.batch import Batch, Prediction, Study
from riskspark.statistics.calibration.joint import joint_calibration
from riskspark.statistics.discrimination.concordance import c_index
from riskspark.statistics.discrimination.ranking import count_survivors, risk_distributions
from riskspark.statistics.discrimination.roc import auc
from riskspark.statistics.discrimination.scores import proper_scores
from riskspark.statistics.events import Events, LongestFollowUp
from riskspark.statistics.groups import risk_groups
from riskspark.statistics.outcomes import AtHorizon
from riskspark.statistics.population import Population
from riskspark.statistics.samples import Sample, View, viewed
from riskspark.statistics.sampling import SamplingDesign

LIMITS = Limits()
HORIZON = Horizon("years", HORIZON_YEARS)
UNWEIGHTED = SamplingDesign(weighted=False)
TERMS = term_names(5)
MODEL = "truth"
DRIVER_BUDGET_BYTES = 512 * 2**20


def _batch_slices(rows: int) -> list[slice]:
    return [slice(start, start + LIMITS.batch_rows) for start in range(0, rows, LIMITS.batch_rows)]


def _as_batch(people: pd.DataFrame) -> Batch:
    """Return rows of `followed_cohort` as a job's first pass would leave them, scored by the true model."""
    columns = {name: column.to_numpy() for name, column in people.items()}
    entry_age = columns["entry_age"]
    zeros = np.zeros(len(people))
    hazards = Hazards([0, OLDEST_AGE], [DISEASE_HAZARD], [COMPETING_HAZARD], relative=columns["relative"])
    prediction = Prediction(np.stack([columns["risk"], zeros]), hazards=CohortHazards(hazards, entry_age))
    variables = Variables(len(people), {name: columns[name] for name in TERMS}, {})
    study = Study(variables, start=zeros, person=columns["person_id"], fold=zeros.astype(np.int8))
    return Batch(
        entry_age,
        columns["follow_up"],
        columns["event"],
        horizon=zeros + HORIZON_YEARS,
        predictions={MODEL: prediction},
        study=study,
    )


class InMemory:
    """A cohort in batches, over which a computation makes its passes with no engine."""

    def __init__(self, cohort: pd.DataFrame) -> None:
        self._batches = [_as_batch(cohort[rows]) for rows in _batch_slices(len(cohort))]

    def run(self, computation: Computation[Any]) -> Any:
        """Return the computation's result."""
        return compute(computation, aggregate=self._one_pass)

    def _one_pass(self, statistic: Any) -> Any:
        for batch in self._batches:
            batch.memo.clear()  # A job keeps nothing in a batch from one pass to the next.
        return merged(statistic, map(statistic.summarise, self._batches))


def _by_name(rows: Sequence[Row], column: str) -> dict[str, Row]:
    """Return the first row that has each value of a column."""
    return {row[column]: row for row in reversed(rows)}


def _on_whole_cohort(measure: Callable[[Population], Computation[ResultRows]]) -> Computation[dict[str, Row]]:
    """Collect the people with an event, as a validation does, and then return a measure's metrics by name."""
    events, longest = yield from together(once(Events(by_first_horizon=False)), once(LongestFollowUp([])))
    view = View(UNWEIGHTED, [], HORIZON, [MODEL])
    with_an_event = Sample.joined([view(batch) for batch in events])
    population = Population(
        with_an_event, longest["overall", "all"], UNWEIGHTED, with_curves=False, paired=False
    )
    results = yield from viewed(view, measure(population), LIMITS.chunk_rows)
    return _by_name(results.rows["metrics"], "metric")


def harrells_c(rows: int) -> Contest:
    """Set Harrell's C and its standard error against survival's `concordance`."""
    cohort = followed_cohort(rows)
    in_memory = InMemory(cohort)

    def ours() -> list[float]:
        metrics = in_memory.run(_on_whole_cohort(lambda population: c_index(population, [MODEL], HORIZON)))
        return [metrics["c_index"]["estimate"], metrics["c_index"]["se"]]

    return Contest(ours, partial(time_in_r, "c_index", cohort[["follow_up", "event", "risk"]]), tolerance=1e-5)


def auc_and_brier(rows: int) -> Contest:
    """Set the AUC and the Brier score, with their standard errors, against riskRegression's `Score`."""
    cohort = followed_cohort(rows)
    in_memory = InMemory(cohort)

    def measure(population: Population) -> Computation[ResultRows]:
        outcomes = AtHorizon(population, HORIZON, [MODEL])
        _, survivors = yield from together(outcomes.weigh(), count_survivors(outcomes))
        distributions = risk_distributions(outcomes, survivors)
        return (yield from gathered(auc(outcomes, distributions), proper_scores(outcomes)))

    def ours() -> list[float]:
        metrics = in_memory.run(_on_whole_cohort(measure))
        return [metrics["auc"]["estimate"], metrics["brier"]["estimate"], metrics["brier"]["se"]]

    peer = partial(time_in_r, "auc_and_brier", cohort[["follow_up", "event", "risk"]])
    # The standard errors differ by a factor of sqrt(n / (n - 1)), which shows only at a small scale.
    return Contest(ours, peer, tolerance=max(1e-5, 1 / rows))


def poisson(rows: int) -> Contest:
    """Set the joint calibration regression against `survSplit` and `glm`, which stops a step early."""
    cohort = followed_cohort(rows)
    in_memory = InMemory(cohort)

    def ours() -> list[float]:
        results = in_memory.run(joint_calibration(MODEL, [risk_groups(MODEL, [0.02])], [], UNWEIGHTED, LIMITS))
        terms = _by_name(results.rows["coefficients"], "term")
        first_year, trend = terms["year_1"], terms["year_trend"]
        return [first_year["estimate"], trend["estimate"], first_year["se"], trend["se"]]

    return Contest(ours, partial(time_in_r, "poisson", cohort), tolerance=1e-3)


def _fit_disease(model_type: str, in_memory: InMemory, rows: int) -> Floats:
    """Return the coefficients of the disease, and then their standard errors."""
    setup = FitterSetup(Path(), base_model=partial(build_model, folder=Path()))
    fitter = build_fitter({"type": model_type, "formula": " + ".join(TERMS)}, setup)
    summary = in_memory.run(fitter.summarise_data())
    context = FitContext(UNWEIGHTED, rows, folds=0, start_stop=False, budget=DRIVER_BUDGET_BYTES)
    (fitted,) = in_memory.run(fitter.fit(summary, context))
    of_disease = fitted.estimates[0]
    return np.append(of_disease.estimate, np.sqrt(np.diag(of_disease.covariance)))


def cox(rows: int) -> Contest:
    """Set Cox's regression against `coxph`. That fits one cause, so our competing events are censored."""
    cohort = followed_cohort(rows)
    in_memory = InMemory(cohort.assign(event=(cohort.event == 1).astype(np.int8)))
    return Contest(partial(_fit_disease, "cox", in_memory, rows), partial(time_in_r, "cox", cohort))


def fine_gray(rows: int) -> Contest:
    """Set Fine and Gray's regression against cmprsk's `crr`."""
    cohort = followed_cohort(rows)
    ours = partial(_fit_disease, "fine_gray", InMemory(cohort), rows)
    return Contest(ours, partial(time_in_r, "fine_gray", cohort), tolerance=2e-3)


def imputation(rows: int) -> Contest:
    """Set one imputed set of four correlated categories against `mice`. The answer is each one's mean."""
    random = np.random.default_rng(1)
    liability = random.normal(size=rows) + random.normal(size=(4, rows))
    levels = np.digitize(liability, [-1, 0, 1]) + 1.0
    is_missing = random.uniform(size=levels.shape) < 0.15
    columns = dict(zip("abcd", np.where(is_missing, np.nan, levels), strict=True))

    settings = Imputation()
    variables = [Variable(name, "nominal", values=(1, 2, 3, 4), missing=1) for name in columns]
    ids = np.arange(rows)
    zeros = np.zeros_like(ids)
    units = Units(
        Variables(rows, columns, {}), key=ids, person=ids, fold=zeros, count=np.ones(rows), stratum=zeros
    )

    def ours() -> list[float]:
        draw = DrawSample(lambda batch: [batch], settings.sample, seed=1)
        sample = draw.finish(draw.summarise(units)).units
        design = ImputationDesign(variables, [], "", sample.variables)
        (chain,), _ = Trainer(design, sample, settings.sweeps, seed=1, name="all").chains(1)
        completed = Incomplete(design, units).completed(chain)
        return [column.mean() for column in completed.variables.numbers.values()]

    # Each side makes one random draw, so they agree as two sample means do: to 0.005 in 100,000 rows.
    tolerance = 5e-3 * np.sqrt(100_000 / rows)
    return Contest(ours, partial(time_in_r, "imputation", pd.DataFrame(columns)), tolerance)


def absolute_risk(rows: int) -> Contest:
    """Set the integral of absolute risk over 14 bands of age against vectorised NumPy."""
    random = np.random.default_rng(1)
    entry_age = random.uniform(35, 80, rows)
    relative = random.lognormal(0, 0.4, rows)
    ages = np.arange(20.0, 91, 5)
    disease = np.linspace(0.001, 0.005, len(ages) - 1)
    competing = np.geomspace(0.0005, 0.1, len(ages) - 1)
    batches = []
    for batch in _batch_slices(rows):
        hazards = Hazards(ages, disease, competing, relative=relative[batch])
        batches.append((batch, CohortHazards(hazards, entry_age[batch])))

    def ours() -> Floats:
        risk = np.empty(rows)
        for batch, hazards in batches:
            years = np.full(len(entry_age[batch]), HORIZON.value, dtype=float)
            risk[batch] = integrate(hazards.factored, entry_age[batch], years).absolute_risk[0]
        return risk

    peer = partial(numpy_peers.absolute_risk, ages, disease, competing, relative, entry_age, HORIZON_YEARS)
    return Contest(ours, partial(time_in_python, peer))


def _like_families(families: int) -> pedigree_graph.Graph:
    """Return many pedigrees, each with the shape of `numpy_peers.PARENTS`."""
    couples = [(0, 1), (2, 3), (4, 5)]
    born_of = np.array([couples.index(parents) if parents else -1 for parents in numpy_peers.PARENTS])
    first_person = len(numpy_peers.PARENTS) * np.arange(families + 1)
    first_mating = len(couples) * np.arange(families + 1)
    return pedigree_graph.Graph(
        starts=first_person,
        mating_starts=first_mating,
        parents=(first_person[:-1, None, None] + np.array(couples)).reshape(-1, 2),
        born_of=np.where(born_of < 0, pedigree_graph.NONE, first_mating[:-1, None] + born_of).ravel(),
        target=first_person[:-1] + numpy_peers.TARGET,
    )


def pedigrees(families: int) -> Contest:
    """Set peeling with three loci, as in Tyrer-Cuzick, against NumPy that takes a family at a time."""
    allele_frequencies = np.array([0.0006, 0.001, 0.1])
    loci = len(allele_frequencies)
    carrier_classes = 2**loci
    people = families * len(numpy_peers.PARENTS)
    likelihood = np.random.default_rng(1).uniform(0.01, 1, (people, carrier_classes))
    rules = mendel.inheritance(loci)
    prior = mendel.hardy_weinberg(allele_frequencies)
    graph = _like_families(families)
    zeros = np.zeros(people, dtype=np.int64)
    child = numpy_peers.transmission(loci)

    def ours() -> Floats:
        return peeling.posteriors(rules, graph, likelihood, prior[None], zeros, zeros).probabilities

    def peer() -> list[Any]:
        by_carrier_class = []
        for family in likelihood.reshape(families, -1, carrier_classes):
            by_genotype = numpy_peers.target_genotype(family[:, rules.carried], prior, child)
            by_carrier_class.append(np.bincount(rules.carried, by_genotype))
        return by_carrier_class

    return Contest(ours, partial(time_in_python, peer))


class Line(NamedTuple):
    """One benchmark."""

    contest: Callable[[int], Contest]
    rows: int
    target: int
    """How many times as fast as its peer it should be."""


_CONTESTS = {
    "absolute_risk": Line(absolute_risk, 10 * MILLION, target=10),
    "c_index": Line(harrells_c, MILLION, target=15),
    "auc_and_brier": Line(auc_and_brier, MILLION, target=15),
    "poisson": Line(poisson, 100_000, target=100),
    "cox": Line(cox, MILLION, target=10),
    "fine_gray": Line(fine_gray, 20_000, target=300),
    "imputation": Line(imputation, 100_000, target=20),
    "pedigrees": Line(pedigrees, 20_000, target=50),
}


def _run(name: str, scale: float) -> None:
    line = _CONTESTS[name]
    print_contest(name, line.contest(scaled(line.rows, scale)), line.target)


LINES: dict[str, Callable[[float], None]] = {name: partial(_run, name) for name in _CONTESTS}
