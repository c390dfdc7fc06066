"""How often each named check fires on simulated cohorts: sound ones, and ones with its fault.

python benchmarks/false_alarms                        every scenario, at every size
python benchmarks/false_alarms cohort --sizes 500     the scenarios of cohort.py, at one size

Each other file in this folder has two dicts of scenarios, by name. A scenario is a function of the number of
people and a seed. It simulates a cohort, runs a job on it, and returns the job's `Results`.

    SOUND    No check should fire on these, so every one that does is a false alarm.
    FAULTY   These are named for the check that should fire, as in "events_rejected" or "events_rejected: mild".
"""

import argparse
import runpy
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import riskspark

Scenario = Callable[[int, int], riskspark.Results]

RUNS_BY_SIZE = {500: 200, 5_000: 200, 50_000: 40, 1_000_000: 4}
FOLDER = Path(__file__).parent


def count_firings(scenario: Scenario, people: int, runs: int) -> tuple[Counter[str], int]:
    """Return in how many runs each check fired, and how many runs were not refused, as for having no case."""
    firings: Counter[str] = Counter()
    completed = 0
    for seed in range(runs):
        try:
            results = scenario(people, seed)
        except riskspark.RiskSparkError:
            continue
        completed += 1
        firings.update(set(results.warnings["check"]))
    return firings, completed


def main() -> None:
    """Print a line for each scenario and size."""
    files = sorted(path.stem for path in FOLDER.glob("[!_]*.py"))
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", nargs="*", default=files, help=f"any of {', '.join(files)}")
    parser.add_argument("--sizes", nargs="+", type=int, default=list(RUNS_BY_SIZE), help="numbers of people")
    parser.add_argument("--runs", type=int, help="at each size; by default they fall from 200 to 4")
    parser.add_argument("--only", default="", help="run the scenarios that have this in their kind or name")
    arguments = parser.parse_args()

    warnings.simplefilter("ignore", riskspark.RiskSparkWarning)
    for file in arguments.files:
        definitions = runpy.run_path(str(FOLDER / f"{file}.py"))
        for kind in ("SOUND", "FAULTY"):
            for name, scenario in definitions[kind].items():
                label = f"{file}, {kind.lower()}, {name}"
                if arguments.only not in label:
                    continue
                for people in arguments.sizes:
                    runs = arguments.runs or RUNS_BY_SIZE.get(people, 20)
                    firings, completed = count_firings(scenario, people, runs)
                    fired = ", ".join(f"{check} {count}" for check, count in sorted(firings.items()))
                    print(f"{label}: {people:,} people, {completed} runs: {fired or 'none fired'}", flush=True)


if __name__ == "__main__":
    main()
