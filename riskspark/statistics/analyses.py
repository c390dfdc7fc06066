"""Which statistics of ranks and risk sets each population gets: the whole cohort, and each `group_by` group."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from riskspark.core.arrays import DAYS_PER_YEAR, DISEASE, TIE
from riskspark.core.horizons import Horizon
from riskspark.core.result_rows import ResultRows, Row
from riskspark.core.statistic import Computation, R, Total, once, ready, together
from riskspark.kernels.sums import Tally
from riskspark.models.base import AnyModel, Model, has_risk_at
from riskspark.statistics.batch import Batch
from riskspark.statistics.calibration.expected_curves import exit_times, knots_of
from riskspark.statistics.calibration.logistic import condense_survivors, logistic_calibration
from riskspark.statistics.calibration.observed_risk import horizon_calibration
from riskspark.statistics.calibration.time_curves import OneModel, time_curves, time_grid
from riskspark.statistics.decisions.reclassification import reclassification
from riskspark.statistics.decisions.thresholds import at_thresholds, curve_thresholds
from riskspark.statistics.discrimination import roc
from riskspark.statistics.discrimination.concentration import concentration, predictiveness
from riskspark.statistics.discrimination.concordance import ByAge, age_specific_c_index, c_index
from riskspark.statistics.discrimination.scores import proper_scores
from riskspark.statistics.events import Longest
from riskspark.statistics.groups import Deciles, Everyone, Grouping
from riskspark.statistics.inference import TOO_LATE
from riskspark.statistics.outcomes import TOO_FEW, AtHorizon
from riskspark.statistics.population import Population
from riskspark.statistics.samples import CHUNK_ROWS, Sample, View, in_groups, viewed
from riskspark.statistics.sampling import SamplingDesign
from riskspark.statistics.settings import ValidationSettings

MOST_SUBGROUPS, MOST_WITH_CURVES = 1000, 100
"""How many values a `group_by` column may have, to get these analyses and to get their curves."""
MOST_EXITS, FEWEST_EXITS = 1 << 17, 1 << 13
"""How many distinct exit times the expected cumulative hazard keeps apart: overall, and in any subgroup."""

_HEADLINES = {
    "horizon_calibration": "logistic_slope",
    "discrimination": "auc",
    "accuracy": "brier",
    "decisions": "net_benefit",
    "age_specific": "age_stratified_auc",
    "concentration": "ipcf",
}
Exits = dict[str, dict[tuple[str, Any], Tally]]
"""By model, then by grouping and group."""


def gathered(*plans: Computation[ResultRows], **shared: Any) -> Computation[ResultRows]:
    return ResultRows().include(*(yield from together(*plans)), **shared)


@dataclass(frozen=True)
class Analyses:
    job: ValidationSettings
    models: Sequence[AnyModel]
    wanted: Sequence[str]
    columns: Sequence[Grouping]
    events: Sequence[Batch]
    longest: Longest
    design: SamplingDesign

    @cached_property
    def _names(self) -> list[str]:
        return [model.name for model in self.models]

    @cached_property
    def _horizons(self) -> dict[Horizon, list[str]]:
        """Each horizon in years, with the models that have a risk there."""
        found = {
            horizon: [model.name for model in self.models if has_risk_at(model, horizon)]
            for horizon in self.job.horizons
            if horizon.kind == "years"
        }
        return {horizon: models for horizon, models in found.items() if models}

    def _view(self, kind: type[View], models: Sequence[str], extra: Sequence[Grouping] = (), *more: Any) -> Any:
        return kind(self.design, [Everyone(), *self.columns, *extra], self.job.horizons[0], models, *more)

    def _events(self, view: View) -> Sample:
        return Sample.joined([view(some) for some in self.events])

    def _in_each(
        self, events: Sample, plan: Callable[[Population, Row], Computation[R]], curves_only: bool = False
    ) -> Computation[list[tuple[Row, R]]]:
        """Run a plan in every population. Each result comes with the columns that name its population."""

        def one(by: Grouping, group: int, own: Sample) -> Computation[tuple[Row, R]]:
            where = {"grouping": by.name, "group": by.labels[group]}
            paired, longest = "comparison" in self.wanted, self.longest[by.name, by.labels[group]]
            population = Population(own, longest, self.design, len(by) <= MOST_WITH_CURVES, paired)
            return where, (yield from plan(population, where))

        groupings = [by for by in (Everyone(), *self.columns) if len(by) <= MOST_WITH_CURVES or not curves_only]
        results = yield from together(*(in_groups(by, events, partial(one, by)) for by in groupings))
        return [result for groups in results for result in groups]

    def _findings(
        self, events: Sample, plan: Callable[[Population, Row], Computation[ResultRows]], **how: bool
    ) -> Computation[ResultRows]:
        found = ResultRows()
        for where, result in (yield from self._in_each(events, plan, **how)):
            for row in (row for rows in result.rows.values() for row in rows):
                row.update(where | row)
            found.include(result)
        return found

    def _chunk_rows(self, events: Sample) -> int:
        """Each chunk takes a look at every case; but larger ones cost a worker's memory."""
        return max(CHUNK_ROWS, int((events.event == DISEASE).sum()) // 3)

    def without_deciles(self) -> Computation[ResultRows]:
        if not set(self.wanted) - {"time_curves"}:
            return ready(ResultRows())
        view = self._view(View, self._names)
        events, job = self._events(view), self.job
        listed = job.thresholds or job.risk_groups
        curves = {}
        for horizon, models in self._horizons.items():
            cases = (events.event == DISEASE) & (events.time <= horizon.ticks)
            risks = np.concatenate([events.values[model, horizon][cases] for model in models])
            curves[horizon] = curve_thresholds(
                risks, [*(job.thresholds or ()), *([job.costs.best_threshold] if job.costs else ())]
            )

        def in_one(population: Population, where: Row) -> Computation[ResultRows]:
            plans = (
                [c_index(population, self._names, job.horizons[0])] if "discrimination" in self.wanted else []
            )
            for horizon, models in self._horizons.items():
                at = AtHorizon(population, horizon, models)
                plans.append(self._at_horizon(at, listed, curves[horizon], where["grouping"] == "overall"))
                if "concentration" in self.wanted and population.with_curves:
                    plans += [
                        gathered(predictiveness((m, horizon)), model=m, horizon=str(horizon)) for m in models
                    ]
            return gathered(*plans)

        plans = [viewed(view, self._findings(events, in_one), self._chunk_rows(events))]
        if "age_specific" in self.wanted:
            by_age = self._view(ByAge, self._names, (), job.age_bands)
            plan = self._findings(events, lambda population, _: age_specific_c_index(population, by_age))
            plans.append(viewed(by_age, plan, self._chunk_rows(events)))
        return gathered(*plans)

    def _at_horizon(
        self, at: AtHorizon, listed: list[float], curve: list[float], is_whole: bool
    ) -> Computation[ResultRows]:
        job, wants, found = self.job, set(self.wanted), ResultRows()
        if not wants & {*_HEADLINES, "comparison"}:
            return found
        _, ranked, by_age, condensed = yield from together(
            at.weigh(),
            roc.count_survivors(at) if wants & {"discrimination", "concentration"} else ready(None),
            roc.count_survivors(at, job.age_bands) if "age_specific" in wants else ready(None),
            condense_survivors(at) if "horizon_calibration" in wants else ready(None),
        )
        if not at.known:
            for model, analysis in ((m, name) for m in at.models for name in _HEADLINES if name in wants):
                found.add("metrics", model=model, metric=_HEADLINES[analysis], note=TOO_LATE)
            if is_whole:
                found.notes.append(f"Nothing was measured at {at.horizon} years: {TOO_LATE}.")
            return at.label(found)
        if is_whole and at.too_few:
            found.notes.append(f"At {at.horizon} years, AUC, accuracy and decisions are {TOO_FEW}.")
        if is_whole and at.censored_at_end > at.followed:
            found.notes.append(
                f"More people were censored exactly at {at.horizon} years than were followed beyond. They "
                "count "
                "as lost, and the others stand for them. If they were known to be free of the disease then, a "
                "horizon a little earlier would use them, and is more reliable."
            )
        places = roc.placed(at, ranked) if ranked else {}
        plans: dict[str, Callable[[], Computation[ResultRows]]] = {
            "horizon_calibration": lambda: logistic_calibration(at, condensed),
            "discrimination": lambda: roc.auc(at, places),
            "accuracy": lambda: proper_scores(at),
            "comparison": lambda: reclassification(at, job.risk_groups),
            "age_specific": lambda: roc.age_stratified_auc(at, roc.placed(at, by_age)),
            "concentration": lambda: concentration(at, places, job.proportions),
        }
        chosen = [plan() for name, plan in plans.items() if name in wants]
        if wants & {"accuracy", "decisions"}:
            chosen.append(at_thresholds(at, self.wanted, listed, curve, job.costs))
        return at.label(found.include(*(yield from together(*chosen))))

    def exits(self) -> Computation[Exits]:
        """What the time curves need from the pass that makes the deciles exact."""
        sizes = {by.name: len(by) for by in (Everyone(), *self.columns)}

        def in_one(_: Population, where: Row) -> Computation[Tally]:
            budget = min(MOST_EXITS, max(2 * MOST_EXITS // sizes[where["grouping"]], FEWEST_EXITS))
            return once(Total(partial(exit_times, budget)))

        def of_model(name: str) -> Computation[dict[tuple[str, Any], Tally]]:
            view = self._view(OneModel, [name])
            results = yield from viewed(view, self._in_each(view(self.events[0]), in_one, curves_only=True), 0)
            return {tuple(where.values()): tally for where, tally in results}

        names = [m.name for m in self.models if isinstance(m, Model) and "time_curves" in self.wanted]
        return dict(zip(names, (yield from together(*map(of_model, names))), strict=True))

    def with_deciles(self, deciles: Mapping[str, Deciles], exits: Exits) -> Computation[ResultRows]:
        plans = []
        if "horizon_calibration" in self.wanted and self._horizons:
            plans.append(self._horizon_calibration(deciles))
        if "time_curves" in self.wanted:
            plans += [gathered(self._time_curves(m, deciles[m], exits.get(m)), model=m) for m in self._names]
        return gathered(*plans)

    def _horizon_calibration(self, deciles: Mapping[str, Grouping]) -> Computation[ResultRows]:
        def at(population: Population, is_whole: bool, horizon: Horizon) -> Computation[ResultRows]:
            own = {model: deciles[model] for model in self._horizons[horizon]}
            found, of_deciles = yield from horizon_calibration(
                population.events, self.design, horizon, own, population.with_curves
            )
            return ResultRows().include(found, *[of_deciles] * is_whole, horizon=str(horizon))

        def in_one(population: Population, where: Row) -> Computation[ResultRows]:
            return gathered(*(at(population, where["grouping"] == "overall", h) for h in self._horizons))

        view = self._view(View, self._names, list(deciles.values()))
        return viewed(view, self._findings(self._events(view), in_one), CHUNK_ROWS)

    def _time_curves(
        self, model: str, by_decile: Deciles, exits: Mapping[Any, Tally] | None
    ) -> Computation[ResultRows]:
        view, grid = self._view(OneModel, [model], [by_decile]), time_grid(self.longest["overall", "all"])
        events = self._events(view)
        horizons = [(model, horizon) for horizon, models in self._horizons.items() if model in models]

        def curves(own: Sample, exits_of: tuple[str, Any]) -> Computation[ResultRows]:
            knots = knots_of(exits[exits_of]) if exits else None
            return time_curves(own, self.design, grid, knots, horizons, both_causes=exits_of[0] == "overall")

        def in_decile(group: int, own: Sample) -> Computation[ResultRows]:
            where = {"grouping": by_decile.name, "group": by_decile.labels[group]}
            return (
                gathered(curves(own, ("overall", "all")), **where)
                if group in by_decile.ends
                else ready(ResultRows())
            )

        def in_deciles() -> Computation[ResultRows]:
            return ResultRows().include(*(yield from in_groups(by_decile, events, in_decile)))

        everywhere = self._findings(
            events, lambda it, where: curves(it.events, tuple(where.values())), curves_only=True
        )
        found = yield from viewed(view, gathered(everywhere, in_deciles()), 0 if exits else CHUNK_ROWS)
        if shift := max(tally.shift for tally in exits.values()) if exits else 0:
            hours = 2**shift * TIE * DAYS_PER_YEAR * 24
            found.notes.append(
                f"{model}: the expected cumulative hazard takes the mean hazard of those at risk over steps "
                f"of up to {hours:.2g} hours, because there are too many distinct exit times."
            )
        return found
