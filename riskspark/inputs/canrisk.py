"""CanRisk and BOADICEA 4 pedigree files, as a `pedigrees` table and a cohort of their targets."""

import math
import re
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from riskspark.core.errors import InputError, listing
from riskspark.core.result_rows import Row
from riskspark.inputs.dialect import decoded
from riskspark.inputs.values import MISSING_WORDS

_FIRST_LINE = re.compile(r"##CanRisk|BOADICEA import pedigree file", re.I)
_OLD_NAMES = {"1stbrca": "bc1", "2ndbrca": "bc2", "ovca": "oc"}
_NEEDED = (
    "famid",
    "target",
    "individ",
    "fathid",
    "mothid",
    "sex",
    "mztwin",
    "age",
    "yob",
    "bc1",
    "oc",
    "ashkn",
)
_SAME = {"menarche": "age_menarche", "first_live_birth": "age_first_birth", "bmi": "bmi"}
_SAME |= {"birads": "density_birads", "volpara": "density_volumetric"}
_THERAPY = {"N": "none", "F": "none", "E": "oestrogen", "C": "combined"}
POLYGENIC_SD = math.sqrt(4.83 - 0.06 * 55)
"""BOADICEA's at age 55 (Pfeiffer & Gail 9.3.2). A score's log relative risk has alpha times this as its SD."""


def _files(path: Path) -> list[Path]:
    return (
        sorted(p for p in path.iterdir() if p.is_file() and p.name[0] not in "._") if path.is_dir() else [path]
    )


def is_canrisk(location: str) -> bool:
    try:
        with _files(Path(location))[0].open("rb") as file:
            start = re.sub(rb"[^ -~\t\n]", b"", file.read(400))  # in any encoding
            return _FIRST_LINE.match(start.decode().lstrip()) is not None
    except (OSError, IndexError):
        return False


@dataclass
class CanRisk:
    relatives: list[Row] = field(default_factory=list)
    targets: list[Row] = field(default_factory=list)
    unused: set[str] = field(default_factory=set)

    def tables(self, as_cohort: bool) -> tuple[pd.DataFrame, pd.DataFrame]:
        """As a cohort, a file says what is known today, so years of birth are not needed to look back."""
        relatives = pd.DataFrame(self.relatives)
        families = relatives.pop("in_file")
        if as_cohort:
            relatives = relatives.drop(columns="birth_year").assign(family_id=families)
        jewish = (relatives["ashkenazi"] == "1").groupby(relatives["family_id"]).transform("any")
        return pd.DataFrame(self.targets), relatives.assign(ashkenazi=jewish)

    def notes(self, as_cohort: bool) -> list[str]:
        notes = [f"Of the CanRisk input, these are not used: {listing(sorted(self.unused))}."] * bool(
            self.unused
        )
        if not as_cohort and any(len(target) > 4 for target in self.targets):
            notes.append("The risk factors in the CanRisk headers were not used: the cohort's columns were.")
        return notes


def _factor(name: str, value: str, where: str, unused: set[str]) -> Row:
    """One line of a header, as the cohort's columns."""
    try:
        if name in _SAME:
            return {_SAME[name]: value}
        if name == "parity":
            return {"age_first_birth": "nulliparous"} if value == "0" else {}
        if name == "height":
            return {"height": f"{float(value) / 100:.6g}"}
        if name == "menopause":
            return {"age_menopause": "premenopausal" if value.upper() == "N" else value}
        if name == "mht_use":
            return {"hormone_therapy": _THERAPY[value.upper()]}
        if name == "prs_bc":
            parts = {
                key.strip().lower(): float(x) for key, _, x in (p.partition("=") for p in value.split(","))
            }
            sd = parts["alpha"] * POLYGENIC_SD
            return {"polygenic_relative_risk": repr(math.exp(sd * parts["zscore"] - sd**2 / 2))}
    except (KeyError, ValueError, OverflowError):
        raise InputError(f"{where}: cannot read {name}={value}: write it as CanRisk does.") from None
    unused.add(name)
    return {}


def _relative(given: dict[str, str], unused: set[str]) -> Row:
    def unless_zero(name: str) -> str | None:
        return None if given[name] == "0" else given[name]

    row: Row = {
        "family_id": given["famid"],
        "person_id": given["individ"],
        "sex": given["sex"],
        "ashkenazi": given["ashkn"],
    }
    names = {
        "father_id": "fathid",
        "mother_id": "mothid",
        "twin_id": "mztwin",
        "age": "age",
        "birth_year": "yob",
    }
    row |= {ours: unless_zero(theirs) for ours, theirs in names.items()}
    for ours, theirs in (("breast_cancer_age", "bc1"), ("ovarian_cancer_age", "oc")):
        row[ours] = "unknown" if given[theirs].upper() == "AU" else unless_zero(theirs)
    tests = {name: given.get(name) or f"{given[name + 't']}:{given[name + 'r']}" for name in ("brca1", "brca2")}
    results = {"0:0": None, "S:N": "negative", "T:N": "true_negative", "S:P": "positive", "T:P": "positive"}
    row |= {f"{gene}_test": results.get(test.upper(), test) for gene, test in tests.items()}
    others = ("bc2", "pro", "pan", "proca", "panca")
    unused |= {name.upper() for name in others if given.get(name, "0") != "0"}
    unused |= {
        f"a positive {n.upper()} test" for n, x in given.items() if x in ("S:P", "T:P") and n not in tests
    }
    unused |= {
        f"a positive {n[:-1].upper()} test"
        for n, x in given.items()
        if x == "P" and n[:-1] + "t" in given and n[:-1] not in tests
    }
    return row


def _read_file(path: Path, prefix: str, found: CanRisk) -> None:
    try:
        lines = decoded(path.read_bytes(), path).splitlines()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    header: Row = {}
    columns: list[str] = []
    targets = 0
    for number, line in enumerate(map(str.strip, lines), start=1):
        where, words = f"{path}, line {number}", line.split("\t") if "\t" in line else line.split()
        if _FIRST_LINE.match(line):
            header, targets = {}, 0
        elif {"famid", "individ"} <= set(line.lstrip("#").lower().split()):
            columns = [_OLD_NAMES.get(name, name) for name in line.lstrip("#").lower().split()]
            genes = [
                gene
                for gene in ("brca1", "brca2")
                if not ({gene} <= {*columns} or {gene + "t", gene + "r"} <= {*columns})
            ]
            if lacking := [name for name in _NEEDED if name not in columns] + genes:
                raise InputError(f"{where}: the columns lack {listing(lacking)}.")
        elif line.startswith("##"):
            name, _, value = line[2:].partition("=")
            if value.strip().lower() not in MISSING_WORDS:
                header |= _factor(name.strip().lower(), value.strip(), where, found.unused)
        elif line:
            if len(words) != len(columns):
                raise InputError(
                    f"{where} has {len(words)} fields, and the line of columns before it {len(columns)}."
                )
            given = dict(zip(columns, map(str.strip, words), strict=True))
            family = prefix + given["famid"]
            found.relatives.append(_relative(given, found.unused) | {"in_file": family})
            if given["target"] == "1":
                if header and (targets := targets + 1) > 1:
                    raise InputError(
                        f"{where}: a second target under one header of risk factors: give each her own."
                    )
                ids = {
                    "person_id": f"{family}:{given['individ']}",
                    "family_id": family,
                    "pedigree_id": given["individ"],
                }
                found.targets.append(ids | {"entry_age": found.relatives[-1]["age"]} | header)


def read_canrisk(location: str) -> CanRisk:
    """A file, or a folder of them. In a folder's cohort a family is named after its file too."""
    path, found = Path(location), CanRisk()
    if not path.exists():
        raise InputError(f"There is no file or folder at {path}: CanRisk files must be on the driver.")
    for part in _files(path):
        _read_file(part, f"{part.stem}:" * path.is_dir(), found)
    if not found.relatives:
        raise InputError(f"{path} holds no CanRisk pedigree.")
    return found
