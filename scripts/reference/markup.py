"""Pieces of Markdown that read the same as plain text, on GitHub and in MkDocs."""

import re
import textwrap
from collections.abc import Iterable, Sequence

WIDTH = 112
_CODE_SPAN = re.compile(r"(`[^`]*`)")


def code(text: object) -> str:
    """Return a name or a value as code."""
    return f"`{text}`"


def joined(words: Iterable[str], last: str = "and") -> str:
    """Return words as a list in a sentence: "a, b and c"."""
    *others, final = words
    return f"{', '.join(others)} {last} {final}" if others else final


def link(text: str, heading: str, page: str = "") -> str:
    """Return a link to a heading, on this page or on another."""
    anchor = re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-")
    return f"[{text}]({page}#{anchor})"


def prose(text: str) -> str:
    """Return a description on one line, with what Markdown would take for emphasis or a tag escaped."""
    parts = _CODE_SPAN.split(" ".join(text.split()))
    for index in range(0, len(parts), 2):  # The odd parts are code.
        parts[index] = re.sub(r"<(?=[A-Za-z/])", "&lt;", parts[index].replace("*", r"\*"))
    return "".join(parts)


def paragraph(text: str) -> str:
    """Return text filled to the width of the manual."""
    return textwrap.fill(" ".join(text.split()), WIDTH, break_long_words=False, break_on_hyphens=False)


def fenced(text: str, language: str) -> str:
    """Return a block of code."""
    return f"```{language}\n{text}\n```"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return a table, or nothing if it has no rows."""
    body = [_table_row(row) for row in rows]
    if not body:
        return ""
    return "\n".join([_table_row(header), "|" + "---|" * len(header), *body])


def _table_row(cells: Sequence[str]) -> str:
    return "| " + " | ".join(_table_cell(cell) for cell in cells) + " |"


def _table_cell(text: str) -> str:
    """Escape the bars of a cell. No one escape works inside backticks everywhere, so such code becomes HTML."""
    parts = _CODE_SPAN.split(text)
    for index in range(1, len(parts), 2):
        if "|" in parts[index]:
            parts[index] = f"<code>{parts[index][1:-1]}</code>"
    return "".join(parts).replace("|", "&#124;")
