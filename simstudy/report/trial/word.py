"""A document as a Word file."""

from __future__ import annotations

import base64
import datetime
import io
import re
from pathlib import Path
from typing import Any

import docx
from docx.enum.style import WD_STYLE_TYPE
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.shared import Mm, Pt

from simstudy.files import atomic_write
from simstudy.report import escape
from simstudy.report.document import PREFIXES, Detail, Document, Images, Section, Text
from simstudy.report.drawing import Drawing
from simstudy.report.tabular import Table
from simstudy.report.trial.targets import AUTHOR

PAGE, MARGIN = (Mm(210), Mm(297)), Mm(18)  # A4
WIDTH, FIGURE_HEIGHT = PAGE[0] - 2 * MARGIN, Mm(215)
# A table's line holds this many characters, also in a wide font. A column's margins take PADDING.
LINE, PADDING, LONGEST_CELL = 108, 2, 24
_STYLES = {"note": "Note", "guide": "Note", "warning": "Note", "formula": "Formula", "item": "List Bullet"}


def write(document: Document, images: Images, path: Path) -> None:
    word = _blank()
    word.core_properties.title = _text(document.title)[:255]
    word.add_heading(_text(document.title), 0)
    for section in document.sections:
        _add_section(word, section, 1, images)
    if document.appendix:
        word.add_heading("Appendix", 1).paragraph_format.page_break_before = True
    for section in document.appendix:
        _add_section(word, section, 2, images)
    with atomic_write(path) as temporary:
        word.save(str(temporary))


def _add_section(word: Any, section: Section, level: int, images: Images) -> None:
    if section.parts:
        word.add_heading(_text(section.title), level)
    for part in section.parts:
        if isinstance(part, Text):
            paragraph = word.add_paragraph(style=_STYLES.get(part.style))
            if part.style == "warning":
                paragraph.add_run(PREFIXES[part.style]).bold = True
            paragraph.add_run(_text(part.text))
        elif isinstance(part, Drawing):
            _add_figure(word, part, images[part.title])
        elif isinstance(part, Section):
            _add_section(word, part, level + 1, images)
        else:
            _add_table(word, part.table if isinstance(part, Detail) else part)


def _blank() -> Any:
    word = docx.Document()
    section, properties = word.sections[0], word.core_properties
    section.page_width, section.page_height = PAGE
    section.left_margin = section.right_margin = section.top_margin = section.bottom_margin = MARGIN
    properties.author = properties.last_modified_by = AUTHOR
    properties.created = properties.modified = datetime.datetime.now(datetime.timezone.utc)
    properties.comments = ""
    normal = word.styles["Normal"]
    normal.font.name, normal.font.size, normal.paragraph_format.space_after = "Arial", Pt(10), Pt(6)
    word.styles["Caption"].paragraph_format.keep_with_next = True
    word.styles["Caption"].paragraph_format.space_before = Pt(10)
    for name, size, space in (("Note", 9, 3), ("Formula", 9, 3), ("Cell", 7.5, 1)):
        style = word.styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH)
        style.base_style, style.font.size = normal, Pt(size)
        style.paragraph_format.space_before = style.paragraph_format.space_after = Pt(space)
        style.paragraph_format.line_spacing = 1
    word.styles["Formula"].font.name = "Courier New"
    return word


def _add_figure(word: Any, drawing: Drawing, uri: str) -> None:
    word.add_paragraph(_text(drawing.title), "Caption")
    picture = word.add_picture(io.BytesIO(base64.b64decode(uri.partition(",")[2])), width=WIDTH)
    if picture.height > FIGURE_HEIGHT:
        picture.width, picture.height = WIDTH * FIGURE_HEIGHT // picture.height, FIGURE_HEIGHT
    word.paragraphs[-1].paragraph_format.keep_with_next = True
    word.add_paragraph(_text(drawing.caption), "Note")


def _add_table(word: Any, table: Table) -> None:
    word.add_paragraph(_text(table.title), "Caption")
    for number, part in enumerate(table.cut(_widths(table), LINE) if table.rows else []):
        if number:
            word.add_paragraph(style="Cell")  # or Word would join the two tables
        _add_grid(word, part)
    if table.notes:
        word.add_paragraph(_text(" ".join(table.notes)), "Note")


def _add_grid(word: Any, table: Table) -> None:
    headings = [[column.label for column in table.columns]]
    if grouped := any(column.group for column in table.columns):
        firsts = {positions[0]: name for name, positions in table.groups}
        headings.insert(0, [firsts.get(c, "") for c in range(len(table.columns))])
    texts = headings + [[cell.in_full for cell in row] for row in table.rows]
    widths, cell_style = _widths(table), word.styles["Cell"]
    grid = word.add_table(len(texts), len(table.columns), "Table Grid")
    grid.autofit = False
    widths[0] += max(0, min(LINE - sum(widths), table.widths(LINE)[0] + PADDING - widths[0]))
    for column, width in zip(grid.columns, widths, strict=True):
        column.width = WIDTH * width // max(LINE, sum(widths))
    sizes = [column.width for column in grid.columns]
    for r, (row, line) in enumerate(zip(grid.rows, texts, strict=True)):
        for cell, text, column, size in zip(row.cells, line, table.columns, sizes, strict=True):
            cell.width, paragraph = size, cell.paragraphs[0]
            paragraph.style = cell_style
            if text:  # merging drops only a paragraph that has no run
                paragraph.add_run(_text(text)).bold = r < len(headings)
            paragraph.alignment = WD_ALIGN_PARAGRAPH.LEFT if column.words else WD_ALIGN_PARAGRAPH.RIGHT
            paragraph.paragraph_format.keep_with_next = r < min(len(texts) - 1, 25)
    for name, positions in table.groups if grouped else []:
        if name:
            merged = grid.cell(0, positions[0]).merge(grid.cell(0, positions[-1]))
            merged.paragraphs[0].alignment = WD_ALIGN_PARAGRAPH.CENTER


def _widths(table: Table) -> list[int]:
    """A heading is bold, so each of its words needs a quarter more room if it is not to break."""
    words = [max(map(len, column.label.split()), default=0) for column in table.columns]
    pairs = zip(table.widths(LONGEST_CELL), words, strict=True)
    return [max(width, min(word + word // 4, LONGEST_CELL)) + PADDING for width, word in pairs]


def _text(text: str) -> str:
    """Without the characters that XML cannot hold."""
    return re.sub("[\ufffe\uffff]", " ", escape.plain(text))
