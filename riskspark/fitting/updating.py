"""Adding new markers to a model whose own relative risks stay as they are. Pfeiffer & Gail 8.4."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, Self

import numpy as np
from pydantic import model_validator

from riskspark.core.arrays import DISEASE, Floats, Ints
from riskspark.core.errors import JobError, listing
from riskspark.core.settings import FormulaText, Settings
from riskspark.core.statistic import Computation, once, together
from riskspark.fitting.data_summary import DataSummary, SummariseData
from riskspark.fitting.fitter import AGE_OF_SELECTION, Estimates, FitContext, Fitted, Fitter
from riskspark.fitting.glm import Glm, GlmRows
from riskspark.fitting.risk_sets import InSets
from riskspark.fitting.source import DISTRIBUTED, Gather, RegressionRows
from riskspark.formulas.formula import Formula
from riskspark.formulas.reading import columns_of
from riskspark.formulas.time_scale import SUPPLIED, TimeScale, check_variables
from riskspark.inputs.strata import Strata
from riskspark.kernels.hazards import integrate
from riskspark.kernels.partial_likelihood import CASE, NO_EVENT, Cells
from riskspark.models.base import AnyModel, Model
from riskspark.models.fitted.updated import Effect, MarkerColumn, MarkerRatio, Updated
from riskspark.statistics.batch import Batch
from riskspark.statistics.regression.logistic import with_intercept
from riskspark.statistics.regression.newton import Fit

NO_HAZARD = 1e-100


class UpdateKeys(Settings):
    model: Any
    markers: FormulaText
    method: Literal["offset", "joint", "separate", "independent", "shrinkage"] = "offset"
    design: Literal["cohort", "case_control"] = "cohort"
    given: FormulaText = "1"

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.method in ("joint", "separate") and "given" not in self.model_fields_set:
            raise ValueError(
                f"the method {self.method} needs `given`, a formula of the model's own factors that the "
                "markers may depend on; 1 for none"
            )
        if self.method == "independent" and "given" in self.model_fields_set:
            raise ValueError("the method independent takes the markers to depend on nothing: remove `given`")
        return self


@dataclass(frozen=True, eq=False)
class _WithHazard(InSets):
    """The last column is the log of the base model's hazard: over follow-up, or over the year from entry."""

    model: str
    followed: bool

    def cells(self, batch: Batch, weight: Floats) -> tuple[Cells, Ints]:
        years, event = batch.followed(self.model)
        years = years if self.followed else np.minimum(batch.years_in_range(self.model), 1.0)
        hazard = integrate(batch.hazards(self.model).factored, batch.entry_age, years)[0][0]
        offset = np.log(np.maximum(hazard / (1 if self.followed else years), NO_HAZARD))
        c, row = super().cells(batch, weight)
        case = np.where(event[row] == DISEASE, CASE, NO_EVENT).astype(np.int8)
        return c._replace(x=np.column_stack([c.x, offset[row]]), event=case), row


def _survey(c: Cells) -> Floats:
    """Cases that the model gives no hazard, all cases, non-cases; then by column, values other than 0 and 1."""
    case = c.event == CASE
    counts = [c.rows[it].sum() for it in (case & (c.x[:, -1] <= np.log(NO_HAZARD)), case, ~case)]
    return np.append(counts, ((c.x != 0) & (c.x != 1)).sum(axis=0))


def _of_marker(it: MarkerColumn, centre: Floats, normal: bool, among: bool | None, c: Cells) -> GlmRows:
    """Among the cases or the non-cases; or among all, with a last term for being a case."""
    case, design = c.event == CASE, with_intercept(c.x[:, list(it.given)].T, centre[list(it.given)], len(c.x))
    y, counted = c.x[:, it.column] - normal * centre[it.column], it.counts(c.x)
    return (
        GlmRows(np.vstack([design, case]), y, counted)
        if among is None
        else GlmRows(design, y, counted & (case == among))
    )


def _of_outcome(columns: list[int], ratio: Effect | None, centre: Floats, shift: float, c: Cells) -> GlmRows:
    design = with_intercept(c.x[:, columns].T, centre[columns], len(c.x))
    design = design if ratio is None else np.insert(design, 1, ratio(c.x), axis=0)
    return GlmRows(design, 1.0 * (c.event == CASE), np.ones(len(c.x), bool), c.x[:, -1] + shift)


def _level_sums(effect: Effect, followed: bool, left_out: int, c: Cells) -> Floats:
    """Their ratio keeps the mean hazard as it was: by the cohort's person-time, or by the cases (5.4)."""
    factor, weight = np.exp(effect(c.x)), c.weight * (c.fold != left_out)
    if followed:
        return np.array([weight @ np.exp(c.x[:, -1]), weight @ (np.exp(c.x[:, -1]) * factor)])
    return np.array([weight @ ((c.event == CASE) / factor), weight @ (c.event == CASE)])


class Updating(Fitter):
    base: AnyModel
    takes_start_stop = False
    can_be_imputed = False

    def __init__(self, keys: UpdateKeys, base: AnyModel, entry: Any, categories: Collection[str]) -> None:
        self._keys, self.base, self._entry = keys, base, entry
        self.outcome = "follow_up" if keys.design == "cohort" else "event"
        self.formulas = markers, given = [
            Formula.parse(text, categories) for text in (keys.markers, keys.given)
        ]
        if not isinstance(base, Model):
            raise JobError(
                f"{base.name} has risks but no hazards, so it cannot be updated: fit a model to its risk."
            )
        for formula in self.formulas:
            if set(formula.numbers) & set(SUPPLIED[1:]) or any(it.kind == "offset" for it in formula.factors):
                raise JobError(
                    "markers and given are as at entry, and take no offset(): for age, use entry_age."
                )
            check_variables(formula, "age")
        if not markers.terms:
            raise JobError("markers: give a formula of the new markers, as in prs + C(density).")
        if keys.method != "offset":
            if any(len(term) > 1 for term in markers.terms) or any(
                it.kind == "spline" for it in markers.factors
            ):
                raise JobError(
                    "A likelihood ratio takes markers without products or splines: use method: offset."
                )
            own = {
                name
                for it in (*base.columns, *base.optional_columns)
                for name in ([it] if isinstance(it, str) else it)
            }
            if twice := sorted(set(columns_of([markers], ())) & {*own, *columns_of([given], ())}):
                raise JobError(
                    f"{listing(twice)} is in {base.name} or in `given` already, so it is no new marker."
                )

    def look(self) -> Computation[DataSummary]:
        return once(SummariseData(self.formulas, "age"))

    def check_data(self, look: DataSummary) -> None:
        for formula in self.formulas:
            look.seen.fix(formula)

    def fit(self, look: DataSummary, context: FitContext) -> Computation[list[Fitted]]:
        formulas, followed = list(map(look.seen.fix, self.formulas)), self.outcome == "follow_up"
        slots = _WithHazard(
            formulas, TimeScale("age"), Strata(), DISEASE, np.zeros(1, np.int64), self.base.name, followed
        )
        source = yield Gather(slots, context.rows, context.budget)
        impossible, cases, others, *unbinary = yield from source.total(_survey)
        if not (cases and others):
            raise self.fault("it needs cases and non-cases: check the column event, and input.events.")
        if impossible and not followed and self._keys.method in ("offset", "shrinkage"):
            raise self.fault(
                f"{self.base.name} gives some cases no hazard, so it cannot be an offset: use another method."
            )
        fitted = yield from together(
            *(self._fit(source, unbinary, cases / (cases + others), context, k) for k in context.left_out)
        )
        fitted[0].estimates = [replace(it, events=min(cases, others)) for it in fitted[0].estimates]
        fitted[0].notes += [DISTRIBUTED] * (source.held is None)
        fitted[0].notes += [AGE_OF_SELECTION] * (not followed)
        if self._keys.method != "offset" and followed and cases > 0.1 * (cases + others):
            fitted[0].notes.append(
                "its likelihood ratio takes the disease as rare, which it is not here: prefer offset"
            )
        return fitted

    def _regress(
        self, glm: Glm, terms: list[str], what: str, source: RegressionRows, context: FitContext
    ) -> Computation[tuple[Fit, float]]:
        fit, sd = yield from glm.fit(source, context.design)
        self.check(fit, terms, what, glm.left_out)
        if not sd:
            raise self.fault(f"in the {what} fit nothing is left to vary: take the marker out.", glm.left_out)
        return fit, sd

    def _ratio(
        self, it: MarkerColumn, normal: bool, source: RegressionRows, context: FitContext, left_out: int
    ) -> Computation[tuple[MarkerRatio, list[Estimates]]]:
        names, centre = [name for formula in source.slots.formulas for name in formula.names], source.centre
        groups: dict[str, bool | None] = (
            {"non-cases": False, "cases": True} if self._keys.method == "separate" else {"all": None}
        )
        lines, sds, estimates = [], [], []
        for group, among in groups.items():
            terms = ["intercept", *(names[k] for k in it.given), *["case"] * (among is None)]
            glm = Glm(
                "normal" if normal else "logistic",
                partial(_of_marker, it, centre, normal, among),
                len(terms),
                left_out,
            )
            fit, sd = yield from self._regress(glm, terms, f"{names[it.column]} ({group})", source, context)
            fit = fit.uncentred(np.array([0, *centre[list(it.given)], *[0] * (among is None)]))
            beta = fit.estimate + normal * centre[it.column] * (np.arange(len(terms)) == 0)
            estimates.append(
                Estimates(
                    "marker", [f"{names[it.column]} ({group}): {term}" for term in terms], beta, fit.covariance
                )
            )
            if normal:
                estimates.append(
                    Estimates("marker", [f"{names[it.column]} ({group}): sd"], np.array([sd]), np.zeros((1, 1)))
                )
            lines += [beta] if among is not None else [beta[:-1], np.append(beta[0] + beta[-1], beta[1:-1])]
            sds += [sd] * (1 + (among is None))
        return MarkerRatio(
            it.column, it.given, it.rivals, np.array(lines).tolist(), sds if normal else None
        ), estimates

    def _fit(
        self,
        source: RegressionRows,
        unbinary: Sequence[float],
        share: float,
        context: FitContext,
        left_out: int,
    ) -> Computation[Fitted]:
        (markers, given), method, centre = source.slots.formulas, self._keys.method, source.centre
        size, followed, found = len(markers.columns), self.outcome == "follow_up", list[Estimates]()
        others, effect = list(range(size, size + len(given.columns))), Effect()
        if method != "offset":  # each marker is given those before it (8.24)
            before = others if method in ("joint", "separate") else []
            columns = [
                MarkerColumn(k, [*before, *range(own[0])], own[: own.index(k)])
                for own in markers.groups().values()
                for k in own
            ]
            each = yield from together(
                *(self._ratio(it, bool(unbinary[it.column]), source, context, left_out) for it in columns)
            )
            effect, found = Effect([ratio for ratio, _ in each]), [it for _, own in each for it in own]
        if method in ("offset", "shrinkage"):  # 8.25 and 8.27
            ratio, own = (None, list(range(size))) if method == "offset" else (effect, [])
            terms = ["intercept", *(markers.names if own else ["shrinkage"]), *given.names]
            # So that the intercept starts near its answer.
            shift = 0.0 if followed else np.log(share) - centre[-1]
            glm = Glm(
                "poisson" if followed else "logistic",
                partial(_of_outcome, own + others, ratio, centre, shift),
                len(terms),
                left_out,
            )
            fit, _ = yield from self._regress(glm, terms, "disease", source, context)
            beta = fit.estimate[1:].tolist()
            effect = replace(effect, beta=beta[:size]) if own else replace(effect, shrinkage=beta[0])
            effect = replace(effect, level=-float(np.dot(effect.beta, centre[own])))
            above, below = yield from source.total(partial(_level_sums, effect, followed, left_out))
            effect = replace(effect, level=effect.level + float(np.log(above / below)))
            groups = markers.groups() if own else {}
            found.insert(
                0,
                Estimates(
                    "disease" if own else "shrinkage",
                    terms[1:],
                    fit.estimate[1:],
                    fit.covariance[1:, 1:],
                    groups=groups,
                ),
            )
        return Fitted(
            Updated(
                self.base,
                self._entry,
                method,
                [markers, given if method in ("joint", "separate") else Formula("1", (), ())],
                effect,
            ),
            found,
        )
