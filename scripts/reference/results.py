"""The pages about what a run writes: its tables, the measures in them, and its named checks."""

import math
import pkgutil
from importlib import import_module

import riskspark
from reference.markup import code, joined, link, paragraph, prose, table
from riskspark.core.checks import all_checks
from riskspark.core.metrics import DIFFERENCE, MetricSpec, ResultTable, all_metrics
from riskspark.output import tables
from riskspark.pipelines.kinds import KINDS

_COLUMN_TYPES = {
    tables.TEXT: "text",
    tables.NUMBER: "number",
    tables.COUNT: "whole number",
    tables.FLAG: "true or false",
    tables.TIME: "time, in UTC",
}
_WHERE_MEASURES_STAND: dict[ResultTable, str] = {
    "calibration": "These are columns of the table {table}.",
    "metrics": "These are values of the column `metric` of the table {table}.",
    "curves": "These are values of the column `curve` of the table {table}.",
    "runs": "These describe a whole run, as recorded in the table {table}. A job's `limits` can watch them.",
}
_NOT_TO_IMPORT = ("riskspark.__main__", "riskspark.engine.")
"""These define no measure. The first would run a command, and the second needs Spark."""


def tables_page() -> list[str]:
    """Return tables.md."""
    overview = []
    sections = []
    for name, spec in tables.TABLES.items():
        writers = [kind.name for kind in KINDS.values() if name in kind.tables]
        written_by = "every job" if len(writers) == len(KINDS) else ", ".join(writers)
        overview.append([link(code(name), name), written_by, prose(spec.description)])
        rows = [
            [code(column.name), _COLUMN_TYPES[column.type], prose(column.description)]
            for column in spec.columns
        ]
        sections += [f"## `{name}`", paragraph(prose(spec.description))]
        sections.append(table(["Column", "Type", "Description"], rows))
    large_tables = [code(name) for name, spec in tables.TABLES.items() if spec.per_person]
    return [
        "# Output tables",
        paragraph(
            """A job writes these Delta tables to its `output`. `riskspark show` prints one, and
            `riskspark.read_table` reads one. Risks are probabilities, and a number that does not exist is null.
            [Measures](metrics.md) defines the names in `metrics` and `curves`."""
        ),
        table(["Table", "Written by", "What it holds"], overview),
        paragraph(
            f"""{joined(large_tables)} grow with the input; the others are small. Every stored table starts with
            the column {code(tables.RUN_ID.name)}, which is not repeated below. It names the run that wrote
            the row, and the table is partitioned by it."""
        ),
        *sections,
    ]


def metrics_page() -> list[str]:
    """Return metrics.md."""
    _import_every_estimator()
    blocks = [
        "# Measures",
        paragraph(
            f"""Every measure that a run reports is defined here. The range is that of the true value, and no
            limit of an interval lies outside it. The scale is the one on which the interval is made. When
            models are compared, a name that ends in {code(DIFFERENCE)}, such as `auc{DIFFERENCE}`, is a model's
            value less the first model's, on the same people."""
        ),
    ]
    for table_name, introduction in _WHERE_MEASURES_STAND.items():
        specs = [spec for spec in all_metrics() if spec.table == table_name]
        rows = [_measure_row(spec) for spec in sorted(specs, key=lambda spec: spec.name)]
        if rows:
            table_link = link(code(table_name), table_name, "tables.md")
            blocks += [f"## In `{table_name}`", paragraph(introduction.format(table=table_link))]
            blocks.append(table(["Name", "In the report", "Definition", "Range", "Scale"], rows))
    return blocks


def checks_page() -> list[str]:
    """Return checks.md."""
    _import_every_estimator()
    blocks = [
        "# Named checks",
        paragraph(
            """Each of these is a value of the column `check` of the table [`warnings`](tables.md#warnings).
            [Act on a warning](../guides/warnings.md) says how often they fire by chance."""
        ),
    ]
    for spec in all_checks():
        blocks += [f"## `{spec.name}`", paragraph(prose(spec.fires_when))]
        blocks.append(paragraph(prose(f"{spec.puts_in_doubt} {spec.remedy}")))
    return blocks


def _import_every_estimator() -> None:
    """Import the whole package, as a measure or a check is registered by the module that computes it."""
    for module in pkgutil.walk_packages(riskspark.__path__, "riskspark."):
        if not module.name.startswith(_NOT_TO_IMPORT):
            import_module(module.name)


def _measure_row(spec: MetricSpec) -> list[str]:
    return [code(spec.name), prose(spec.label), prose(spec.definition), _range(spec), spec.scale]


def _range(spec: MetricSpec) -> str:
    if math.isinf(spec.lowest):
        return "any" if math.isinf(spec.highest) else f"≤ {spec.highest:g}"
    if math.isinf(spec.highest):
        return f"≥ {spec.lowest:g}"
    return f"{spec.lowest:g} to {spec.highest:g}"
