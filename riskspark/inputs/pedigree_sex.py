"""Reads the sex of relatives, and checks that its codes mean what they are taken to mean."""

import numpy as np

from riskspark.core.arrays import Ints, Mask
from riskspark.core.checks import CheckSpec, define_check
from riskspark.core.row_warnings import RowWarning
from riskspark.inputs import values
from riskspark.inputs.people import PedigreeRows, People, look_up
from riskspark.inputs.relatives import FEMALE, MALE, UNKNOWN

_UNKNOWN_CODES = (0, 3, 4, 9, -1, -9, 99, "unknown", "u", "unk", "?", "-", "other", *values.MISSING_WORDS)
"""Programs for pedigrees agree on 1 for male and 2 for female, and differ in their other codes."""
_SEXES: dict[object, int] = {
    **dict.fromkeys((2, "f", "female", "woman"), FEMALE),
    **dict.fromkeys((1, "m", "male", "man"), MALE),
    **dict.fromkeys(_UNKNOWN_CODES, UNKNOWN),
}
_NOT_A_CODE = -1
_USUAL_SHARE_OF_ZEROS = 0.02

SEX_CODES_DOUBTFUL = define_check(
    CheckSpec(
        name="sex_codes_doubtful",
        fires_when=(
            "In the pedigrees, a woman of the cohort has the sex 0, which stands for unknown. It needs "
            f"{2 * _USUAL_SHARE_OF_ZEROS:.0%} of the women, and clearly more than {_USUAL_SHARE_OF_ZEROS:.0%}."
        ),
        puts_in_doubt="If 0 means female, the cancers of relatives other than mothers are left out.",
        remedy="Give the codes, as in `pedigrees.values: {sex: {female: 0, male: 1}}`.",
    )
)


def read_sex(rows: People) -> Ints:
    """Return each relative's sex, and reject the rows whose value is not a code for one."""
    sex = look_up(values.labels(rows.raw_column("sex")), _SEXES.items(), _NOT_A_CODE).astype(np.int64)
    reason = "not a known value: write female, F or 2, or male, M or 1, or map yours with pedigrees.values"
    rows.reject(sex == _NOT_A_CODE, "sex", reason)
    return np.where(sex == _NOT_A_CODE, UNKNOWN, sex)


def note_doubtful_sex_codes(women: People, joined: PedigreeRows, is_her: Mask) -> None:
    """Count the women whose own row has the sex 0, as it has if 0 is female and 1 is male."""
    is_zero = look_up(values.labels(joined.columns["sex"].filter(is_her)), [(0, 1)], otherwise=0) == 1
    if is_zero.any():
        warning = SEX_CODES_DOUBTFUL.warning(
            "In the pedigrees, {rows:,} of the scored women have the sex 0, which was read as unknown. If 0 is "
            "female, the cancers of sisters and aunts were left out, and risks are too low: "
            "set pedigrees.values: {{sex: {{female: 0, male: 1}}}}.",
            rows=0,
        )
        has_zero = np.bincount(joined.woman[is_her][is_zero], minlength=len(women)) > 0
        women.note(has_zero, RowWarning(warning, _USUAL_SHARE_OF_ZEROS))
