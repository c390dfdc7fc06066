"""What a page is made of. All of their text is escaped as the page is filled in."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from riskspark.report.drawing import Picture

MOST_ROWS = 100


@dataclass(frozen=True)
class Text:
    text: str
    kind: str = "paragraph"
    """Or "heading", "topic" (a heading that names no model), or "warning"."""


@dataclass(frozen=True)
class Points:
    items: Sequence[str]
    kind: str = "points"


@dataclass(frozen=True)
class Table:
    """A row of one cell is a heading."""

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    footnote: str = ""
    folded: bool = False
    kind: str = "table"


@dataclass(frozen=True)
class Image:
    caption: str
    data: str
    """SVG in base 64. As an image it can run no script, whatever the labels say."""
    kind: str = "image"


Part = Text | Points | Table | Image


def image(picture: "Picture | None", caption: str) -> list[Part]:
    return [Image(caption, base64.b64encode(picture._repr_svg_().encode()).decode())] if picture else []


def table(
    caption: str, header: Sequence[str], rows: Sequence[Sequence[str]], footnote: str = "", folded: bool = False
) -> list[Part]:
    more = f"The first {MOST_ROWS} of {len(rows):,} rows; the Delta tables have them all. " * (
        len(rows) > MOST_ROWS
    )
    return [Table(caption, header, rows[:MOST_ROWS], more + footnote, folded)] if rows else []
