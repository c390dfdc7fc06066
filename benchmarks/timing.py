"""Timing two programs against each other."""

import tempfile
import time
import tracemalloc
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from agreement import check_agreement
from processes import run_r_peer

from riskspark.core.arrays import Floats

_ROUNDS = 3
_OUR_RUNS_IN_A_ROUND = 5


class Timed(NamedTuple):
    """What a piece of work took, and its answer."""

    seconds: float
    peak_megabytes: float
    answer: Floats


class Contest(NamedTuple):
    """Our work and a peer's, on the same data."""

    ours: Callable[[], Any]
    """Does the work, and returns its answer."""
    peer: Callable[[], Timed]
    """Does the work, and times itself."""
    tolerance: float = 1e-6
    """The largest relative difference between the answers."""


class _Round(NamedTuple):
    ours: Timed
    peer: Timed

    @property
    def times_as_fast(self) -> float:
        return self.peer.seconds / self.ours.seconds


def time_in_python(work: Callable[[], Any], runs: int = 1) -> Timed:
    """Return the median time of some runs. One run before them warms the code and gives the peak memory."""
    tracemalloc.start()
    answer = np.ravel(work())
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    seconds = []
    for _ in range(runs):
        start = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - start)
    return Timed(float(np.median(seconds)), peak_bytes / 2**20, answer)


def time_in_r(peer: str, data: pd.DataFrame) -> Timed:
    """Return what a peer in peers.R took by its own clock, which starts once it has read the data."""
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        data.to_csv(file.name, index=False)
        last_line = run_r_peer(peer, file.name).printed.splitlines()[-1]
    seconds, peak_megabytes, *answer = map(float, last_line.split())
    return Timed(seconds, peak_megabytes, np.array(answer))


def print_contest(name: str, contest: Contest, target: float) -> None:
    """Print the round with the middle ratio. A shared machine's speed wanders, so the two take turns."""
    rounds = []
    for _ in range(_ROUNDS):
        rounds.append(_Round(time_in_python(contest.ours, _OUR_RUNS_IN_A_ROUND), contest.peer()))
    worst, middle, best = sorted(rounds, key=lambda one_round: one_round.times_as_fast)

    ours, peer = middle
    print(
        f"{name}: {ours.seconds:.3f} s, {ours.peak_megabytes:.0f} MB; "
        f"peer {peer.seconds:.2f} s, {peer.peak_megabytes:.0f} MB"
    )
    agreement = check_agreement(ours.answer, peer.answer, contest.tolerance)
    spread = f"{worst.times_as_fast:.1f} to {best.times_as_fast:.1f}"
    print(f"  {middle.times_as_fast:.1f} times as fast ({spread}; target {target}); {agreement}")
