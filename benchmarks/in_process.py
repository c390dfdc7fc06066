"""Each statistic beside its peer, on the same simulated data, in memory and with compiled code warm.

Neither side's time includes reading or checking the data. Ours runs on one thread, in the batches of a job. The
peers need R with survival, riskRegression, cmprsk and mice.
"""

import tempfile
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import numpy_peers
import pandas as pd
import processes
from agreement import agreed
from workloads import followed, terms

from riskspark.core.arrays import Floats
from riskspark.core.horizons import Horizon
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, compute, merged, once, together
from riskspark.engine.base import BATCH_ROWS
from riskspark.fitting.cohort import KEYS, CohortFitter
from riskspark.fitting.fitter import FitContext
from riskspark.formulas.expressions import Variables
from riskspark.imputation.chains import ImputationDesign as Chained
from riskspark.imputation.chains import Incomplete, Trainer
from riskspark.imputation.sample import DrawSample, Units
from riskspark.imputation.settings import Imputation
from riskspark.imputation.variables import Variable
from riskspark.kernels import peeling
from riskspark.kernels.hazards import integrate
from riskspark.models.hazards import CohortHazards, Hazards
from riskspark.statistics.analyses import gathered
from riskspark.statistics.batch import Batch, Prediction, Study
from riskspark.statistics.calibration.joint import joint_calibration
from riskspark.statistics.discrimination import roc
from riskspark.statistics.discrimination.concordance import c_index
from riskspark.statistics.discrimination.scores import proper_scores
from riskspark.statistics.events import Events, LongestFollowUp
from riskspark.statistics.groups import risk_groups
from riskspark.statistics.outcomes import AtHorizon
from riskspark.statistics.population import Population
from riskspark.statistics.samples import CHUNK_ROWS, Sample, View, viewed
from riskspark.statistics.sampling import SamplingDesign

FIVE, WHOLE_COHORT, TERMS = Horizon("years", 5), SamplingDesign(weighted=False), terms(5)
Timed = tuple[float, float, Floats]
"""Seconds, peak megabytes, and the answer."""


@dataclass(frozen=True)
class Contest:
    ours: Callable[[], Any]
    peer: Callable[[], Timed]
    tolerance: float = 1e-6


def timed(work: Callable[[], Any], runs: int) -> Timed:
    """The median, after a first run that warms the code and takes the peak."""
    tracemalloc.start()
    answer, peak = np.ravel(work()), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    times = []
    for _ in range(runs):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times)), peak / 2**20, answer


def in_r(work: str, data: pd.DataFrame) -> Timed:
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        data.to_csv(file.name, index=False)
        printed = processes.in_r(work, file.name).printed
    seconds, peak, *answer = map(float, printed.splitlines()[-1].split())
    return seconds, peak, np.array(answer)


def passes(data: pd.DataFrame) -> Callable[[Computation[Any]], Any]:
    batches = []
    for start in range(0, len(data), BATCH_ROWS):
        part = {name: it.to_numpy() for name, it in data[start : start + BATCH_ROWS].items()}
        entry, none = part["entry_age"], 0 * part["entry_age"]
        hazards = CohortHazards(Hazards([0, 130], [0.004], [0.01], relative=part["relative"]), entry)
        variables = Variables(len(entry), {name: part[name] for name in TERMS}, {})
        study = Study(variables, none, start + np.arange(len(entry)), none.astype(np.int8))
        predictions = {"m": Prediction(np.stack([part["risk"], none]), hazards=hazards)}
        batches.append(
            Batch(entry, part["follow_up"], part["event"], none + 5, predictions=predictions, study=study)
        )

    def fold(statistic: Any) -> Any:
        for batch in batches:
            batch.memo.clear()
        return merged(statistic, map(statistic.summarise, batches))

    return partial(compute, aggregate=fold)


def columns(rows: list[dict[str, Any]], key: str, *names: str) -> list[float]:
    return [
        next(it for it in rows if it[key] == name)[column] for column in ("estimate", "se") for name in names
    ]


def ranked(work: str, plan: Callable[[Population], Computation[ResultRows]], *metrics: str) -> Contest:
    def whole() -> Computation[ResultRows]:
        events, longest = yield from together(once(Events(False)), once(LongestFollowUp([])))
        view = View(WHOLE_COHORT, [], FIVE, ["m"])
        population = Population(
            Sample.joined(list(map(view, events))), longest["overall", "all"], WHOLE_COHORT, False, False
        )
        return (yield from viewed(view, plan(population), CHUNK_ROWS))

    run = passes(data := followed(1_000_000))
    peer = partial(in_r, work, data[["follow_up", "event", "risk"]])
    compared = [0, 1, 3] if "auc" in metrics else [0, 1]
    return Contest(
        lambda: np.take(columns(run(whole()).rows["metrics"], "metric", *metrics), compared), peer, 1e-5
    )


def _auc_and_brier(population: Population) -> Computation[ResultRows]:
    at = AtHorizon(population, FIVE, ["m"])
    _, counted = yield from together(at.weigh(), roc.count_survivors(at))
    return (yield from gathered(roc.auc(at, roc.placed(at, counted)), proper_scores(at)))


def poisson() -> Contest:
    run = passes(data := followed(100_000))

    def ours() -> list[float]:
        found = run(joint_calibration("m", [risk_groups("m", [0.02])], [], WHOLE_COHORT))
        return columns(found.rows["coefficients"], "term", "year_1", "year_trend")

    return Contest(ours, partial(in_r, "poisson", data), 1e-3)  # glm stops a step early


def regression(kind: str, rows: int, tolerance: float) -> Contest:
    data = followed(rows)
    run = passes(data.assign(event=data.event % np.int8(2)) if kind == "cox" else data)  # coxph fits one cause

    def ours() -> Floats:
        recipe = CohortFitter(kind, KEYS[kind](formula=" + ".join(TERMS)), Path(), ())
        found = run(recipe.fit(run(recipe.look()), FitContext(WHOLE_COHORT, rows, 0, False, 2**29)))[
            0
        ].estimates[0]
        return np.append(found.estimate, np.sqrt(np.diag(found.covariance)))

    return Contest(ours, partial(in_r, kind, data), tolerance)


def imputation() -> Contest:
    random, rows, settings = np.random.default_rng(1), 100_000, Imputation()
    levels = np.digitize(random.normal(size=rows) + random.normal(size=(4, rows)), [-1, 0, 1]) + 1.0
    numbers = dict(zip("abcd", np.where(random.uniform(size=levels.shape) < 0.15, np.nan, levels), strict=True))
    variables = [Variable(name, "nominal", values=(1, 2, 3, 4), missing=1) for name in numbers]
    keys = np.arange(rows)
    units = Units(Variables(rows, numbers, {}), keys, keys, 0 * keys, np.ones(rows), 0 * keys)

    def ours() -> list[float]:
        draw = DrawSample(lambda it: [it], settings.sample, 1)
        sample = draw.finish(draw.summarise(units)).units
        design = Chained(variables, [], "", sample.variables)
        (chain,), _ = Trainer(design, sample, settings.sweeps, 1, "all").chains(1)
        return [it.mean() for it in Incomplete(design, units).completed(chain).variables.numbers.values()]

    return Contest(ours, partial(in_r, "imputation", pd.DataFrame(numbers)), 5e-3)  # each is one random draw


def absolute_risk() -> Contest:
    random, ages = np.random.default_rng(1), np.arange(20.0, 91, 5)
    entry, relative = random.uniform(35, 80, 10_000_000), random.lognormal(0, 0.4, 10_000_000)
    rates = np.linspace(0.001, 0.005, 14), np.geomspace(0.0005, 0.1, 14)
    starts = range(0, len(entry), BATCH_ROWS)
    entries = [entry[it : it + BATCH_ROWS] for it in starts]
    hazards = [
        CohortHazards(Hazards(ages, *rates, relative=relative[it : it + BATCH_ROWS]), own)
        for it, own in zip(starts, entries, strict=True)
    ]

    def ours() -> Floats:
        risk = np.empty(len(entry))
        for start, h, own in zip(starts, hazards, entries, strict=True):
            risk[start : start + BATCH_ROWS] = integrate(h.factored, own, np.full(len(own), 5.0))[1][0]
        return risk

    return Contest(
        ours, partial(timed, partial(numpy_peers.absolute_risk, ages, *rates, relative, entry, 5), 1)
    )


def pedigrees() -> Contest:
    """With three loci, as in Tyrer-Cuzick."""
    families, rules, couples = 20_000, peeling.inheritance(3), [(0, 1), (2, 3), (4, 5)]
    likelihood = np.random.default_rng(1).uniform(0.01, 1, (12 * families, 8))
    prior, first = peeling.hardy_weinberg(np.array([0.0006, 0.001, 0.1])), np.arange(families + 1)
    own = np.array([-1 if it is None else couples.index(it) for it in numpy_peers.PARENTS])
    parents = (12 * first[:-1, None, None] + np.array(couples)).reshape(-1, 2)
    graph = peeling.Graph(
        12 * first,
        3 * first,
        parents,
        np.where(own < 0, -1, own + 3 * first[:-1, None]).ravel(),
        12 * first[:-1] + 11,
    )
    child, none = numpy_peers.transmission(3), np.zeros(12 * families, dtype=np.int64)

    def peer() -> list[Any]:
        each = (numpy_peers.peeled(it[:, rules.carried], prior, child) for it in likelihood.reshape(-1, 12, 8))
        return [np.bincount(rules.carried, it) for it in each]

    return Contest(
        lambda: peeling.posteriors(rules, graph, likelihood, prior[None], none, none)[0],
        partial(timed, peer, 1),
    )


WORKS: dict[str, tuple[Callable[[], Contest], int]] = {
    "absolute_risk": (absolute_risk, 10),
    "c_index": (partial(ranked, "c_index", lambda it: c_index(it, ["m"], FIVE), "c_index"), 15),
    "auc_and_brier": (partial(ranked, "auc_and_brier", _auc_and_brier, "auc", "brier"), 15),
    "poisson": (poisson, 100),
    "cox": (partial(regression, "cox", 1_000_000, 1e-6), 10),
    "fine_gray": (partial(regression, "fine_gray", 20_000, 2e-3), 300),
    "imputation": (imputation, 20),
    "pedigrees": (pedigrees, 50),
}
"""With the ratio that each aims for."""


def compare(name: str) -> None:
    """A shared machine's speed wanders, so the two take turns. The round with the middle ratio is shown."""
    contest, target = WORKS[name][0](), WORKS[name][1]
    rounds = sorted(
        ((timed(contest.ours, 5), contest.peer()) for _ in range(3)), key=lambda it: it[1][0] / it[0][0]
    )
    low, ratio, high = (theirs[0] / ours[0] for ours, theirs in rounds)
    (ours, memory, answer), (theirs, their_memory, wanted) = rounds[1]
    print(f"{name}: {ours:.3f} s, {memory:.0f} MB; peer {theirs:.2f} s, {their_memory:.0f} MB")
    gap = agreed(answer, wanted, contest.tolerance)
    print(f"  {ratio:.1f} times as fast ({low:.1f} to {high:.1f}; target {target}); {gap}")


LINES: dict[str, Callable[[], None]] = {name: partial(compare, name) for name in WORKS}
