"""The job key `censoring`, which says what the chance of staying uncensored depends on."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Self

from pydantic import Field, model_validator

from riskspark.core.errors import JobError
from riskspark.core.limits import Limits
from riskspark.core.settings import FormulaText, Listed, Settings
from riskspark.formulas.formula import TIME_VARIABLES, Formula
from riskspark.formulas.reading import columns_of, read_variables
from riskspark.formulas.time_scale import check_variables
from riskspark.formulas.variables import Variables, is_blank
from riskspark.inputs import values
from riskspark.inputs.people import People


class CensoringKeys(Settings):
    """What censoring depends on. With both keys, the Cox model has a baseline hazard for each stratum."""

    strata: Listed[str] = Field(default_factory=list)
    """The columns whose values together name a stratum, such as `[site]`. Each stratum has its own
    Kaplan-Meier curve of censoring."""
    formula: FormulaText | None = None
    """The terms of a Cox model of censoring through follow-up, such as `entry_age + C(site)`."""

    @model_validator(mode="after")
    def _names_something(self) -> Self:
        if not (self.strata or self.formula):
            raise ValueError("say what it depends on, as in {strata: [site]} or {formula: entry_age}")
        return self


@dataclass(frozen=True)
class CensoringTerms:
    """The strata and the parsed formula of the key `censoring`."""

    strata: Sequence[str]
    formula: Formula
    """It has no terms if the job gives only strata."""

    @classmethod
    def parse(cls, keys: CensoringKeys, limits: Limits, categories: Collection[str] = ()) -> "CensoringTerms":
        """Read the keys. A column among `categories` is a category even without C()."""
        try:
            formula = Formula.parse(keys.formula or "1", categories, limits, strata=keys.strata)
            _check_known_at_entry(formula, keys.strata, limits)
        except JobError as error:
            raise JobError(f"censoring: {error}") from None
        return cls(keys.strata, formula)

    @property
    def columns(self) -> list[str]:
        """The columns that the input must have."""
        return [*self.strata, *columns_of([self.formula], supplied=["entry_age"])]

    def read(self, people: People) -> Variables:
        """Return the formula's variables and the strata's labels, and reject the rows that lack any."""
        variables = read_variables([self.formula], people, {"entry_age": people.entry_age})
        labels = dict(variables.labels)
        for name in self.strata:
            labels[name] = values.labels(people.labelled_column(name))
            people.reject(is_blank(labels[name]), name, "missing: name the stratum of censoring")
        return Variables(len(people), variables.numbers, labels)


def _check_known_at_entry(formula: Formula, strata: Sequence[str], limits: Limits) -> None:
    """Refuse terms and strata that change with time, or that are part of the outcome."""
    for name in (*formula.numbers, *formula.labels, *strata):
        if name in TIME_VARIABLES:
            raise JobError(f"{name} changes with time, and the terms must be known at entry: use entry_age.")
    if "entry_age" in strata:
        raise JobError("entry_age is a number: for bands of it, write formula: cut(entry_age, [50, 60]).")
    if any(factor.kind == "offset" for factor in formula.factors):
        raise JobError("every term of its formula is fitted, so take out offset().")
    check_variables(formula, "follow_up")
    for name in strata:
        check_variables(Formula.parse(f"C(`{name}`)", limits=limits), "follow_up")
