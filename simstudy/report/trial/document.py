"""A report apart from its format. The terminal, the page and the Word file all show this one description."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from simstudy.report import escape, page, terminal
from simstudy.report.drawing import Drawing
from simstudy.report.tabular import Table


@dataclass(frozen=True)
class Text:
    """A paragraph. The terminal leaves out a `guide`, which explains a figure."""

    text: str
    style: Literal["plain", "guide", "note", "warning", "formula"] = "plain"


@dataclass(frozen=True)
class Detail:
    """A table that the page folds away and the terminal leaves out."""

    table: Table


Part = Text | Table | Detail | Drawing


@dataclass(frozen=True)
class Section:
    title: str
    parts: Sequence[Part]


@dataclass(frozen=True)
class Document:
    title: str
    sections: Sequence[Section]

    @property
    def drawings(self) -> list[Drawing]:
        return [part for section in self.sections for part in section.parts if isinstance(part, Drawing)]


Images = Mapping[str, str]  # each drawing's data URI, by its title
PAGE_CHARACTERS = 140
PREFIXES = {"note": "Note: ", "warning": "Warning: "}


def as_text(parts: Sequence[Part], width: int) -> str:
    """Without figures and details. Consecutive notes and warnings stand in one block."""
    text, was_remark = "", False
    for part in parts:
        prefix = PREFIXES.get(part.style, "") if isinstance(part, Text) else ""
        if isinstance(part, Text) and part.style != "guide":
            block = terminal.paragraph(prefix + part.text, width, "  " if prefix else "")
        elif isinstance(part, Table) and part.rows:
            block = terminal.as_text(part, width)
        elif isinstance(part, Table):
            block = "\n".join(terminal.paragraph(line, width) for line in (part.title, *part.notes))
        else:
            continue
        text += ("\n" if prefix and was_remark else "\n\n") + block
        was_remark = bool(prefix)
    return text.lstrip("\n")


def as_html(document: Document, images: Images) -> str:
    return page.render(
        "analysis.html",
        document=document,
        images=images,
        kind=lambda part: type(part).__name__,
        plain=escape.plain,
        pieces=_pieces,
    )


def _pieces(table: Table) -> list[Table]:
    """The table in parts that a page shows without scrolling sideways, with its notes under the last."""
    if not table.rows:
        return []
    *others, last = table.cut(table.widths(longest=30), PAGE_CHARACTERS)
    return [*(replace(part, notes=[]) for part in others), last]
