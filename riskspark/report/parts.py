"""What a page is made of. All of the parts' text is escaped as the page is filled in.

The functions that make a part return a list, which is empty if there is nothing to show.
"""

import base64
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Literal, NamedTuple

if TYPE_CHECKING:
    from riskspark.report.drawing import Picture

MOST_ROWS = 100
"""A table on the page is cut to this many rows."""

FINDINGS = "Findings"
COHORT = "Cohort"
METHODS = "Methods"
"""The titles of the sections that several kinds of page have."""


@dataclass(frozen=True)
class Text:
    """A paragraph, a warning, a heading that names a model, or a heading that names a topic."""

    text: str
    kind: Literal["paragraph", "warning", "heading", "topic"] = "paragraph"


@dataclass(frozen=True)
class Points:
    """A bulleted list."""

    items: Sequence[str]
    kind: ClassVar[str] = "points"


@dataclass(frozen=True)
class Table:
    """A numbered table. A row of one cell is a heading, and a folded table opens when it is clicked."""

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    footnote: str = ""
    folded: bool = False
    kind: ClassVar[str] = "table"


@dataclass(frozen=True)
class Image:
    """A numbered figure."""

    caption: str
    data: str
    """The figure as SVG in base 64. As an image it can run no script, whatever its labels say."""
    kind: ClassVar[str] = "image"


Part = Text | Points | Table | Image
Sections = dict[str, list[Part]]
"""The parts of each section, by its title and in order. A section without parts is left off the page."""


class Listing(NamedTuple):
    """A table that both the summary and the page show. Its caption has no full stop."""

    caption: str
    header: list[str]
    rows: list[list[str]]


def points(items: Sequence[str]) -> list[Part]:
    """Return a bulleted list, if there are any items."""
    return [Points(items)] if items else []


def image(picture: "Picture | None", caption: str) -> list[Part]:
    """Return a figure with its caption, if there is a figure."""
    if picture is None:
        return []
    return [Image(caption, base64.b64encode(picture.to_svg().encode()).decode())]


def table(
    caption: str, header: Sequence[str], rows: Sequence[Sequence[str]], footnote: str = "", folded: bool = False
) -> list[Part]:
    """Return a table, if there are any rows. The footnote of a long table says that it was cut."""
    if not rows:
        return []
    if len(rows) > MOST_ROWS:
        footnote = f"The first {MOST_ROWS} of {len(rows):,} rows; the Delta tables have them all. {footnote}"
    return [Table(caption, header, rows[:MOST_ROWS], footnote, folded)]


def listing_tables(listings: Iterable[Listing], folded: bool = False) -> list[Part]:
    """Return listings as the page's tables, whose column titles start with a capital."""
    parts: list[Part] = []
    for listing in listings:
        header = [title[:1].upper() + title[1:] for title in listing.header]
        parts += table(f"{listing.caption}.", header, listing.rows, folded=folded)
    return parts


def for_each_model(models: Iterable[str], parts_of: Callable[[str], list[Part]]) -> list[Part]:
    """Return each model's parts under its name. A model without parts gets no heading."""
    parts: list[Part] = []
    for model in models:
        model_parts = parts_of(model)
        if model_parts:
            parts += [Text(model, "heading"), *model_parts]
    return parts
