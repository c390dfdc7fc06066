"""The product as Python functions."""

from riskspark.api.column import risk_column
from riskspark.api.files import check, prune, read_table, run, write_report
from riskspark.api.fitting import fit, screening
from riskspark.api.scoring import plan, score, validate
from riskspark.api.simulated import simulate_cohort, simulate_exams, simulate_families

__all__ = [
    "check",
    "fit",
    "plan",
    "prune",
    "read_table",
    "risk_column",
    "run",
    "score",
    "screening",
    "simulate_cohort",
    "simulate_exams",
    "simulate_families",
    "validate",
    "write_report",
]
