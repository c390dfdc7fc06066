"""Absolute risk under competing mortality, computed and validated at registry scale.

The names in `__all__` are the public Python interface. They load on first use, so that the command
line starts without NumPy or Spark.

Docstrings cite two sources by their authors: Pfeiffer & Gail, "Absolute Risk: Methods and Applications in
Clinical Management and Public Health" (2017), and Brentnall & Cuzick, "Risk Models for Breast Cancer and Their
Validation" (2020).
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_HOMES = {
    "Hazards": "models.hazards",
    "LimitError": "core.errors",
    "Model": "models.base",
    "People": "inputs.people",
    "Results": "pipelines.results",
    "RiskModel": "models.base",
    "RiskSparkError": "core.errors",
    "RiskSparkWarning": "core.checks",
    "check": "api",
    "fit": "api",
    "plan": "api",
    "prune": "api",
    "read_table": "api",
    "risk_column": "api",
    "run": "api",
    "score": "api",
    "simulate_cohort": "api",
    "screening": "api",
    "simulate_exams": "api",
    "simulate_families": "api",
    "validate": "api",
    "write_report": "api",
}

__all__ = [
    "Hazards",
    "LimitError",
    "Model",
    "People",
    "Results",
    "RiskModel",
    "RiskSparkError",
    "RiskSparkWarning",
    "check",
    "figures",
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

if TYPE_CHECKING:
    from riskspark import figures
    from riskspark.api import (
        check,
        fit,
        plan,
        prune,
        read_table,
        risk_column,
        run,
        score,
        screening,
        simulate_cohort,
        simulate_exams,
        simulate_families,
        validate,
        write_report,
    )
    from riskspark.core.checks import RiskSparkWarning
    from riskspark.core.errors import LimitError, RiskSparkError
    from riskspark.inputs.people import People
    from riskspark.models.base import Model, RiskModel
    from riskspark.models.hazards import Hazards
    from riskspark.pipelines.results import Results


def __getattr__(name: str) -> Any:
    if name == "figures":
        return import_module("riskspark.figures")
    if name not in _HOMES:
        raise AttributeError(f"module 'riskspark' has no attribute {name!r}")
    return getattr(import_module(f"riskspark.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
