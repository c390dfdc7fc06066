"""What the summary and the page say of missing values and of their imputation."""

from riskspark.core.result_rows import Row
from riskspark.report import words
from riskspark.report.finished import FinishedRun
from riskspark.report.parts import Listing, Part, image, listing_tables

_TRACES_CAPTION = (
    "The mean imputed value, or level counted from 0, in each set. "
    "Chains that have settled mingle, with no trend."
)


def was_imputed(run: FinishedRun) -> bool:
    """Return whether the run imputed any value."""
    return bool(run.rows("metrics", metric="imputation_r_hat"))


def missing_values_listing(run: FinishedRun) -> list[Listing]:
    """Return each variable's count of missing values, if any is missing, laid out as Sprague's eTable 5."""
    counts = _by_variable(run, "missing")
    if all(row["estimate"] == 0 for row in counts.values()):
        return []
    shares = _by_variable(run, "missing_share")
    r_hats = _by_variable(run, "imputation_r_hat")

    rows = []
    for variable in sorted(counts, key=lambda name: (counts[name]["estimate"] or 0, name)):
        count = counts[variable]
        if count["estimate"] is None:
            missing = words.absent(count)
        else:
            missing = f"{count['estimate']:,.0f} ({100 * shares[variable]['estimate']:.1f})"
        r_hat = r_hats[variable]["estimate"] if variable in r_hats else None
        rows.append([variable, count["method"], missing, f"{r_hat:.2f}" if r_hat else ""])
    return [Listing("Missing values", ["variable", "kind", "missing (%)", "R-hat"], rows)]


def missing_values_section(run: FinishedRun) -> list[Part]:
    """Return the table of missing values and the figure of the imputation's chains."""
    from riskspark.report.imputation_figure import traces  # The summary must not wait for Matplotlib.

    return listing_tables(missing_values_listing(run)) + image(traces(run), _TRACES_CAPTION)


def _by_variable(run: FinishedRun, metric: str) -> dict[str, Row]:
    return {row["term"]: row for row in run.rows("metrics", metric=metric)}
