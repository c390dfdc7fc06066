"""Reads CanRisk and BOADICEA 4 pedigree files, as a `pedigrees` table and a cohort of their targets.

A file has a first line that names the format, a line of column names, and a line for each relative. Above each
family may stand a header of its target's risk factors, as `##name=value`. Values stay text here: they are
checked later, as those of any other input are.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from riskspark.core.errors import InputError, listing
from riskspark.core.notes import Note
from riskspark.inputs.canrisk_lines import FIRST_LINE, Block, read_blocks, split_fields
from riskspark.inputs.relatives import TESTED
from riskspark.inputs.values import MISSING_WORDS

POLYGENIC_SD = math.sqrt(4.83 - 0.06 * 55)
"""BOADICEA's polygenic standard deviation at age 55 (Pfeiffer & Gail 9.3.2)."""

_BYTES_TO_RECOGNISE = 400
_BOADICEA_4_NAMES = {"1stbrca": "bc1", "2ndbrca": "bc2", "ovca": "oc"}
_NEEDED_COLUMNS = (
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
_OTHER_CANCERS = ("bc2", "pro", "pan", "proca", "panca")
_TEST_RESULTS = {"0:0": None, "S:N": "negative", "T:N": "true_negative", "S:P": "positive", "T:P": "positive"}
"""CanRisk writes a test as its kind, S for a search or T for a known variant, and then its result."""
_NO_TEST_AS_A_TIME = r"00?:00?(:00)?|12:00(:00)? AM"
"""What a spreadsheet makes of 0:0, which it takes for midnight."""
_DECIMAL_COMMA = re.compile(r"(?<=[0-9]),(?=[0-9])")
"""No risk factor reaches a thousand, so a comma between two digits can only be a decimal one."""
_RENAMED_FACTORS = {
    "menarche": "age_menarche",
    "first_live_birth": "age_first_birth",
    "bmi": "bmi",
    "birads": "density_birads",
    "volpara": "density_volumetric",
}
"""The risk factors whose values need no change, with the cohort's column for each."""
_HORMONE_THERAPY = {"N": "none", "F": "none", "E": "oestrogen", "C": "combined"}
"""Former use, F, counts as none."""

_TextRow = dict[str, str | None]


class CanRiskTables(NamedTuple):
    """CanRisk's records under the names of riskspark's own columns."""

    cohort: pd.DataFrame
    pedigrees: pd.DataFrame


@dataclass
class CanRisk:
    """What was read from CanRisk files."""

    relatives: list[_TextRow] = field(default_factory=list)
    targets: list[_TextRow] = field(default_factory=list)
    """The women who are marked for assessment, with their risk factors."""
    has_risk_factors: bool = False
    has_target_without_header: bool = False
    """Whether a target follows another family's header and has none of her own."""
    has_skipped_files: bool = False
    """Whether the folder has CanRisk files that were not read because of their names."""
    unused: set[str] = field(default_factory=set)
    """What the files hold that no model uses."""

    def tables(self, as_cohort: bool) -> CanRiskTables:
        """Return the targets and their relatives. If one member is Ashkenazi, the whole family is.

        `as_cohort` says that the files are the job's input, and not only its pedigrees. They then tell what is
        known today, so the years of birth, which serve to look back to an earlier entry, are dropped.
        """
        relatives = pd.DataFrame(self.relatives)
        family_in_file = relatives.pop("family_in_file")
        if as_cohort:
            relatives = relatives.drop(columns="birth_year").assign(family_id=family_in_file)
        says_ashkenazi = relatives["ashkenazi"] == "1"
        family_is_ashkenazi = says_ashkenazi.groupby(relatives["family_id"]).transform("any")
        return CanRiskTables(pd.DataFrame(self.targets), relatives.assign(ashkenazi=family_is_ashkenazi))

    def notes(self, as_cohort: bool) -> list[Note]:
        """Say what the files hold that the run does not use."""
        notes = []
        if self.unused:
            template = "Of the CanRisk input, these are not used: {unused}."
            notes.append(Note("canrisk_unused", template, unused=listing(sorted(self.unused))))
        if self.has_skipped_files:
            template = "CanRisk files whose names start with _ or . were not read: rename any that should be."
            notes.append(Note("canrisk_files_skipped", template))
        if self.has_target_without_header and as_cohort:
            template = (
                "A CanRisk header is of the first family below it. The targets of later families that have no "
                "header of their own were scored without risk factors."
            )
            notes.append(Note("canrisk_family_without_header", template))
        if self.has_risk_factors and not as_cohort:
            template = "The risk factors in the CanRisk headers were not used: the cohort's columns were."
            notes.append(Note("canrisk_headers_unused", template))
        return notes


def is_canrisk(location: str) -> bool:
    """Return whether this file, or the first in this folder, starts as a CanRisk or BOADICEA 4 file does."""
    try:
        with _files(Path(location))[0].open("rb") as file:
            start = file.read(_BYTES_TO_RECOGNISE)
    except (OSError, IndexError):
        return False
    # With all but plain ASCII dropped, the first line is the same in any encoding.
    plain = re.sub(rb"[^ -~\t\n]", b"", start).decode()
    return FIRST_LINE.match(plain.lstrip()) is not None


def read_canrisk(location: str) -> CanRisk:
    """Read a file, or a folder of them. In a folder's cohort, a family is named after its file too."""
    path = Path(location)
    if not path.exists():
        raise InputError(f"There is no file or folder at {path}: CanRisk files must be on the driver.")
    records = CanRisk()
    records.has_skipped_files = any(is_canrisk(str(file)) for file in path.glob("[._]*") if file.is_file())
    for file in _files(path):
        family_prefix = f"{file.stem}:" if path.is_dir() else ""
        _read_file(file, family_prefix, records)
    if not records.relatives:
        raise InputError(f"{path} holds no CanRisk pedigree.")
    return records


def _files(path: Path) -> list[Path]:
    """List the file itself, or a folder's files apart from the hidden ones."""
    if not path.is_dir():
        return [path]
    return sorted(file for file in path.iterdir() if file.is_file() and not file.name.startswith((".", "_")))


def _read_file(path: Path, family_prefix: str, records: CanRisk) -> None:
    """Add the relatives and the targets of one file to `records`.

    Files that were joined end to end may use one FamID for several families. If a later block repeats a
    relative's id too, its family is another one, and is named as in `FamID#2`.
    """
    ids_seen: dict[str, set[str]] = defaultdict(set)
    repeats: Counter[str] = Counter()
    for block in read_blocks(path):
        relatives = _relatives_of(block)
        repeats.update({row["famid"] for row in relatives if row["individ"] in ids_seen[row["famid"]]})
        families = []
        for fields in relatives:
            famid = fields["famid"]
            ids_seen[famid].add(fields["individ"])
            family = family_prefix + famid + (f"#{repeats[famid] + 1}" if repeats[famid] else "")
            families.append(family)
            records.relatives.append(_as_relative(fields) | {"family_in_file": family})
            records.unused |= _unused_findings(fields)
        _add_targets(block, relatives, families, records)


def _relatives_of(block: Block) -> list[dict[str, str]]:
    """Return each relative's fields by column."""
    if block.columns is None:
        raise InputError(f"{block.relatives[0].where} has no line of columns above it, as in ##FamID Name ...")
    names = _checked_columns(block.columns.names, block.columns.where)
    return [dict(zip(names, split_fields(line, block.columns), strict=True)) for line in block.relatives]


def _add_targets(block: Block, relatives: list[dict[str, str]], families: list[str], records: CanRisk) -> None:
    """Add a block's targets to `records`. As in CanRisk, its risk factors are those of the first alone."""
    risk_factors: _TextRow = {}
    for text, where in block.header:
        risk_factors |= _read_header_line(text, where, records.unused)

    family_with_header = None
    for line, fields, family in zip(block.relatives, relatives, families, strict=True):
        if fields["target"] != "1":
            continue
        target = _as_target(fields, family)
        if family == family_with_header:
            raise InputError(
                f"{line.where}: a second target under one header of risk factors: give each her own."
            )
        if family_with_header is not None:
            records.has_target_without_header = True
        elif risk_factors:
            family_with_header = family
            records.has_risk_factors = True
            target |= risk_factors
        records.targets.append(target)


def _checked_columns(names: list[str], where: str) -> list[str]:
    """Return the columns under CanRisk's names, or refuse them if any that is needed is missing."""
    columns = [_BOADICEA_4_NAMES.get(name, name) for name in names]
    lacking = [name for name in _NEEDED_COLUMNS if name not in columns]
    for gene in TESTED:
        # BOADICEA 4 has one column for the kind of test and another for its result.
        has_two_columns = f"{gene}t" in columns and f"{gene}r" in columns
        if gene not in columns and not has_two_columns:
            lacking.append(gene)
    if lacking:
        raise InputError(f"{where}: the columns lack {listing(lacking)}.")
    return columns


def _read_header_line(line: str, where: str, unused: set[str]) -> _TextRow:
    """Turn `##name=value` into columns of the cohort, or add the name to `unused`."""
    name, _, value = line.removeprefix("##").partition("=")
    name = name.strip().lower()
    value = value.strip()
    if value.lower() in MISSING_WORDS:
        return {}
    try:
        columns = _risk_factor(name, _DECIMAL_COMMA.sub(".", value))
    except (KeyError, ValueError, OverflowError):
        raise InputError(f"{where}: cannot read {name}={value}: write it as CanRisk does.") from None
    if columns is None:
        unused.add(name)
    return columns or {}


def _risk_factor(name: str, value: str) -> _TextRow | None:
    """Return one of CanRisk's risk factors as columns of the cohort, or None if no model uses it."""
    if name in _RENAMED_FACTORS:
        return {_RENAMED_FACTORS[name]: value}
    if name == "parity":
        return {"age_first_birth": "nulliparous"} if value == "0" else {}
    if name == "height":
        metres = float(value) / 100
        return {"height": f"{metres:.6g}"}
    if name == "menopause":
        return {"age_menopause": "premenopausal" if value.upper() == "N" else value}
    if name == "mht_use":
        return {"hormone_therapy": _HORMONE_THERAPY[value.upper()]}
    if name == "prs_bc":
        return {"polygenic_relative_risk": repr(_polygenic_relative_risk(value))}
    return None


def _polygenic_relative_risk(value: str) -> float:
    """Turn `alpha=..., zscore=...` into exp(sd z - sd^2 / 2), where sd is alpha times `POLYGENIC_SD`."""
    numbers = {}
    for part in re.split("[,;\t]+", value):  # A spreadsheet may have put the two in cells of their own.
        name, _, number = part.partition("=")
        numbers[name.strip().lower()] = float(number)
    sd = numbers["alpha"] * POLYGENIC_SD
    return math.exp(sd * numbers["zscore"] - sd**2 / 2)


def _as_relative(fields: Mapping[str, str]) -> _TextRow:
    """Return a line's fields as a row of the `pedigrees` table."""
    row = {
        "family_id": fields["famid"],
        "person_id": fields["individ"],
        "sex": fields["sex"],
        "ashkenazi": fields["ashkn"],
        "father_id": _blank_if_zero(fields["fathid"]),
        "mother_id": _blank_if_zero(fields["mothid"]),
        "twin_id": _blank_if_zero(fields["mztwin"]),
        "age": _blank_if_zero(fields["age"]),
        "birth_year": _blank_if_zero(fields["yob"]),
        "breast_cancer_age": _age_at_diagnosis(fields["bc1"]),
        "ovarian_cancer_age": _age_at_diagnosis(fields["oc"]),
    }
    for gene in TESTED:
        test = fields[gene] if gene in fields else f"{fields[gene + 't']}:{fields[gene + 'r']}"
        if re.fullmatch(_NO_TEST_AS_A_TIME, test):
            test = "0:0"
        row[f"{gene}_test"] = _TEST_RESULTS.get(test.upper(), test)
    return row


def _as_target(fields: Mapping[str, str], family: str) -> _TextRow:
    """Return a line's fields as a row of the cohort, who enters at her present age."""
    return {
        "person_id": f"{family}:{fields['individ']}",
        "family_id": family,
        "pedigree_id": fields["individ"],
        "entry_age": _blank_if_zero(fields["age"]),
    }


def _blank_if_zero(text: str) -> str | None:
    return None if text == "0" else text


def _age_at_diagnosis(text: str) -> str | None:
    """Translate an age at diagnosis. CanRisk writes 0 for no cancer, and AU for an unknown age."""
    return "unknown" if text.upper() == "AU" else _blank_if_zero(text)


def _unused_findings(fields: Mapping[str, str]) -> set[str]:
    """Name a relative's other cancers, and positive tests of other genes."""
    findings = {cancer.upper() for cancer in _OTHER_CANCERS if fields.get(cancer, "0") != "0"}
    for column, value in fields.items():
        if value in ("S:P", "T:P"):
            gene = column
        elif value == "P" and f"{column[:-1]}t" in fields:  # BOADICEA 4's column of results
            gene = column[:-1]
        else:
            continue
        if gene not in TESTED:
            findings.add(f"a positive {gene.upper()} test")
    return findings
