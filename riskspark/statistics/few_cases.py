"""The check `few_cases`: every row of a validation is held to `interval_limits`, by the counts in its `cells`.

A measure that this module does not name gets the strictest limit, so a new one needs no line here.
"""

import math
from collections import defaultdict
from collections.abc import Sequence

from scipy import special

from riskspark.core.checks import CheckSpec, CheckWarning, define_check
from riskspark.core.metrics import DIFFERENCE, MetricSpec, find_metric
from riskspark.core.result_rows import ResultRows, Row
from riskspark.core.statistic import Computation, once, ready, together
from riskspark.statistics.analyses.cohort import ValidatedCohort, models_by_horizon
from riskspark.statistics.calibration.observed_expected import OE
from riskspark.statistics.events import WHOLE_COHORT, GroupName
from riskspark.statistics.group_sizes import FindGroupSizes, GroupSize, GroupSizes
from riskspark.statistics.groups import Everyone
from riskspark.statistics.inference import (
    FEW_CASES,
    FEW_CLUSTERS,
    FEW_NON_CASES,
    LARGE_SAMPLE,
    NO_VARIANCE,
    UNEQUAL_WEIGHTS,
)
from riskspark.statistics.interval_limits import (
    EQUAL_WEIGHTS,
    FEWEST_CLUSTER_DF,
    FEWEST_EFFECTIVE_CASES,
    Needs,
    Support,
    judge_interval,
)

FEW_CASES_CHECK = define_check(
    CheckSpec(
        name="few_cases",
        fires_when=(
            "The whole cohort, or a group of a `group_by` column, has too little for an approximate interval "
            f"to cover. An AUC or a C needs {Needs.RANKS:d} cases and as many non-cases, and a slope or a "
            f"Brier score {Needs.MEAN:d}. Unequal weights need an effective {FEWEST_EFFECTIVE_CASES} cases, "
            f"and clusters {FEWEST_CLUSTER_DF:.0f} degrees of freedom. A decile, a band of age, a year or a "
            "threshold loses its interval by the same rule, with a note in its row and no warning."
        ),
        puts_in_doubt=(
            "Those estimates are too uncertain to judge, and have no interval or p-value. Exact Poisson "
            "intervals cover at any count, and stay."
        ),
        remedy="Give `group_by` broader groups, choose a later horizon, or validate on more people.",
    )
)

_NAMES_BY_NEED = {
    Needs.NO_CASES: ("predicted_risk", "specificity", "share_above_threshold"),
    Needs.ANY_COUNT: (
        *("sensitivity", "ppv", "npv", "misclassification", "reclassified_risk", "logistic_in_the_large"),
        *("calibration_in_the_large", "observed_count", "observed_in_year"),
    ),
    Needs.MEAN: (
        *("calibration_slope", "logistic_intercept", "logistic_slope", "calibration_smooth"),
        *("brier", "scaled_brier", "log_score", "net_benefit", "net_benefit_treat_all"),
        *("expected_cost", "expected_cost_treat_all", "expected_cost_treat_none", "expected_cost_perfect"),
    ),
}
_NEEDS = {name: needs for needs, names in _NAMES_BY_NEED.items() for name in names}
"""A measure on the log scale is `Needs.ANY_COUNT` too."""
_OF_TRUE_POSITIVES = ("net_benefit", "sensitivity", "ppv")
"""These rest on the cases above their threshold."""
_TESTS_AT_A_HORIZON = ("poisson_chi_square", "binomial_chi_square", "hosmer_lemeshow")
_CELLS_OF_A_TWO_BY_TWO = 4
_PARTS_OF_A_POPULATION = ("threshold", "term", "from_group")
"""A row with one of these columns is about a part of its population."""
_LACKS = {
    FEW_CASES: "cases",
    FEW_NON_CASES: "non-cases",
    UNEQUAL_WEIGHTS: "effective cases under the weights",
    FEW_CLUSTERS: "clusters",
}


def with_sound_intervals(cohort: ValidatedCohort, analyses: Computation[ResultRows]) -> Computation[ResultRows]:
    """Run a cohort's analyses, and take away or widen each interval that would not cover."""
    groupings = [Everyone(), *(cohort.summary.columns[column] for column in cohort.subgroup_columns)]
    find_sizes = once(FindGroupSizes(cohort.design, groupings)) if cohort.design.weighted else ready({})
    results: ResultRows
    results, sizes = yield from together(analyses, find_sizes)

    judge = _Judge(cohort, sizes)
    for row in results.rows["metrics"]:
        judge.metric(row)
    for row in results.rows["curves"]:
        if row.get("lower") is not None:
            judge.interval(row, row["curve"], find_metric(row["curve"], "curves"))
    # The O/E of a count has an exact interval, and the joint regression judges each of its terms itself.
    for row in results.rows["calibration"]:
        if row["method"] == "aalen_johansen":
            judge.interval(row, OE.name, OE)
    for row in results.rows["coefficients"]:
        if row["fit"] in _NEEDS:
            judge.interval(row, row["fit"], None)
    results.notes += _warnings(results, cohort.job.group_by)
    return results


class _Judge:
    """Finds what each row rests on, and changes the row to suit."""

    def __init__(self, cohort: ValidatedCohort, sizes: GroupSizes) -> None:
        self._sizes = sizes
        self._whole = sizes.get(WHOLE_COHORT, GroupSize())
        self._models = {str(at): names for at, names in models_by_horizon(cohort.job, cohort.models).items()}

    def metric(self, row: Row) -> None:
        """Judge a row of `metrics`. One with a `method` is from the tables of O/E, which judge their own."""
        if row["metric"] in _TESTS_AT_A_HORIZON:
            self._test(row)
        elif row.get("lower") is not None and not row.get("method"):
            self.interval(row, row["metric"].removesuffix(DIFFERENCE), find_metric(row["metric"]))

    def interval(self, row: Row, name: str, measure: MetricSpec | None) -> None:
        """Judge the interval of the measure or the fit of this name."""
        if not row.get("cells"):
            return
        is_count = measure is not None and measure.scale == "log"
        needs = _NEEDS.get(name, Needs.ANY_COUNT if is_count else Needs.RANKS)
        if row.get("reference") and measure is not None and measure.name != name:
            needs = max(needs, Needs.MEAN)  # The interval of a difference is always Wald's.
        judge_interval(row, self._support(row, name), needs, measure)

    def _test(self, row: Row) -> None:
        """Take away a test of fit whose variances rest on too little. With few clusters, refer it to F."""
        if row.get("estimate") is None:
            return
        support = self._support(row, row["metric"])
        is_by_decile_of_sample = bool(self._sizes) and row["term"] == "decile"
        if support.why_no_interval(Needs.RANKS if is_by_decile_of_sample else Needs.ANY_COUNT):
            row |= {"estimate": None, "p_value": None, "note": NO_VARIANCE}
        elif support.cluster_df < LARGE_SAMPLE and row["term"] == "overall":
            row["p_value"] = float(special.fdtrc(1, support.cluster_df, row["estimate"]))

    def _support(self, row: Row, name: str) -> Support:
        """Return what a row rests on. A decile takes the weights and the clusters of the whole sample."""
        size = self._sizes.get(_population_of(row), self._whole)
        cases, non_cases = self._outcomes(row, name)
        has_unequal_weights = min(self._whole.efficiency, size.efficiency) < EQUAL_WEIGHTS
        return Support(cases, non_cases, size.efficiency, has_unequal_weights, size.cluster_df)

    def _outcomes(self, row: Row, name: str) -> tuple[float, float]:
        """Return a row's cases and non-cases.

        Its `cells` are the cases alone; or the people, the cases and, at a horizon, the non-cases. After those
        come the non-cases and the cases of a band of age, or each model's two-by-two table.
        """
        cells = row["cells"]
        if len(cells) == 1:
            return cells[0], math.inf
        if len(cells) == 2 or not row.get("horizon"):
            return cells[1], math.inf
        _, cases, non_cases, *further = cells
        if name == "age_specific_auc":
            non_cases, cases = further
        elif name in _OF_TRUE_POSITIVES and further:
            position = self._models[row["horizon"]].index(row["model"])
            _, cases, *_ = further[_CELLS_OF_A_TWO_BY_TWO * position :]
        return cases, non_cases


def _population_of(row: Row) -> GroupName:
    return (row["grouping"], row.get("group")) if row.get("grouping") else WHOLE_COHORT


def _warnings(results: ResultRows, columns: Sequence[str]) -> list[CheckWarning]:
    """Return a warning for the whole cohort and for each column, if one of its own intervals was left out.

    The messages name no group and no limit, which together would give away a small count.
    """
    reasons: dict[str, set[str]] = defaultdict(set)
    groups: dict[str, set[str | None]] = defaultdict(set)
    for table in ("metrics", "calibration", "coefficients"):
        for row in results.rows[table]:
            is_part = table == "metrics" and any(
                row.get(column) is not None for column in _PARTS_OF_A_POPULATION
            )
            is_aside = row.get("cause") == "competing" or row.get("fit") == "calibration_joint"
            reason, *_ = (row.get("note") or "").split(";")
            if reason in _LACKS and not (is_part or is_aside):
                grouping, group = _population_of(row)
                reasons[grouping].add(reason)
                groups[grouping].add(group)

    def lacking(grouping: str) -> str:
        return " or ".join(what for note, what in _LACKS.items() if note in reasons[grouping])

    warnings = []
    whole, _ = WHOLE_COHORT
    if whole in groups:
        warnings.append(warning_on_whole_cohort(lacking(whole)))
    template = (
        "In {groups:,} of the groups of {column} there are too few {lacking} for some approximate intervals "
        "to cover. They are left out, and each row's note says why. Exact Poisson intervals stay. "
        "Give `group_by` a column of broader groups."
    )
    for column in columns:
        if column in groups:
            fields = {"groups": len(groups[column]), "column": column, "lacking": lacking(column)}
            warnings.append(FEW_CASES_CHECK.warning(template, None, **fields))
    return warnings


def warning_on_whole_cohort(lacking: str) -> CheckWarning:
    """Return the warning that the whole cohort has too few of something, such as "cases"."""
    template = (
        "The cohort has too few {lacking} for some approximate intervals to cover, such as that of the AUC. "
        "They are left out, and each row's note says why. Exact Poisson intervals stay. "
        "More people, or a longer follow-up, would give them."
    )
    return FEW_CASES_CHECK.warning(template, lacking=lacking)
