"""When two ids are one, in a join, among repeated ids, and for folds and random draws.

An id is compared as its key: its text without the spaces around it, and with a whole number in plain digits
however a program has written it. So 100000, 100000.00 and R's 1e+05 are one id. Leading zeros and letter case
count, as 0203 and 203 may be two people. `engine/spark_keys.py` says the same in Spark's terms.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

EXACT_INTEGERS_BELOW = 2.0**53
"""A double holds every whole number below this exactly."""

ZERO_DECIMALS = r"^(-?[0-9]+)\.0+$"
"""A whole number from a column of floats or decimals, such as 203.0 or 203.0000000000."""
WITH_EXPONENT = r"^-?([0-9](\.[0-9]+)?[eE]\+[0-9]{1,3}|[0-9]\.[0-9]+E[0-9]{1,2}|0E-[0-9]{1,2})$"
"""A number as R writes 1e+05, as Java writes 1.0E7, or a decimal zero such as 0E-10. The code 12E3 is not."""

PADDING = " \t\r\n\xa0'\""
"""What exports leave around an id, such as the apostrophe that keeps a spreadsheet from reading a number."""
INSIGNIFICANT = r"(?:^0+|([a-z])[ _-]*0*|([ _/-])0+)([0-9])"
"""The zeros that start a run of digits, and what parts it from letters. The groups are what is kept."""


def plain_keys(text: pa.Array) -> pa.Array:
    """Return the key of each text, which must not be null."""
    keys = pc.utf8_trim(text, " ")
    # Each pattern is tried only where a much quicker test finds that it could match.
    if has_any_of(keys, b".") and any(pc.any(pc.ends_with(keys, end)).as_py() for end in (".0", "00")):
        keys = pc.replace_substring_regex(keys, ZERO_DECIMALS, r"\1")
    may_be_from_java = has_any_of(keys, b"E") and (
        has_any_of(keys, b".") or pc.any(pc.starts_with(keys, "0E-")).as_py()
    )
    if not (has_any_of(keys, b"+") or may_be_from_java):
        return keys
    has_exponent = pc.match_substring_regex(keys, WITH_EXPONENT)
    if not pc.any(has_exponent).as_py():
        return keys
    numbers = pc.if_else(has_exponent, keys, None).cast(pa.float64())
    is_whole = pc.and_(pc.equal(numbers, pc.floor(numbers)), pc.less(pc.abs(numbers), EXACT_INTEGERS_BELOW))
    return pc.coalesce(pc.if_else(is_whole, numbers, None).cast(pa.int64()).cast(pa.string()), keys)


def has_any_of(text: pa.Array, characters: bytes) -> bool:
    """Say whether any text has one of these characters."""
    _, offsets, content = text.buffers()
    if not len(text) or content is None:
        return False
    starts = np.frombuffer(offsets, np.int32)
    written = content[starts[text.offset] : starts[text.offset + len(text)]].to_pybytes()
    return any(character in written for character in characters)


def loose_keys(keys: pa.Array) -> pa.Array:
    """Return a text that two keys share if they are likely to be one id, written in two ways.

    Leading zeros, letter case and padding are dropped, so 0203 is like 203, and F-007 like f7.
    """
    if pc.all(pc.ascii_is_decimal(keys)).as_py():
        return pc.utf8_lpad(pc.utf8_ltrim(keys, "0"), 1, "0")
    return pc.replace_substring_regex(pc.utf8_lower(pc.utf8_trim(keys, PADDING)), INSIGNIFICANT, r"\1\2\3")


def decimals_as_text(column: pa.Array) -> pa.Array:
    """Return a column of a decimal type as text, without the zeros that only fill up its scale."""
    text = column.cast(pa.string())
    if column.type.scale <= 0:
        return text
    trimmed = pc.utf8_rtrim(pc.utf8_rtrim(text, "0"), ".")
    if not has_any_of(text, b"E"):
        return trimmed
    # Arrow writes zero and other numbers below 1e-6 with an exponent.
    tiny = pc.if_else(pc.starts_with(text, "0E"), "0", text)
    return pc.if_else(pc.match_substring(text, "E"), tiny, trimmed)
