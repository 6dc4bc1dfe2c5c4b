"""The names of `simstudy.report.document`, for the modules that still import them from here."""

from dataclasses import replace

from simstudy.report import document as _document
from simstudy.report.document import PREFIXES, Detail, Document, Images, Part, Section, Text, as_text

__all__ = ["PREFIXES", "Detail", "Document", "Images", "Part", "Section", "Text", "as_html", "as_text"]


def as_html(document: Document, images: Images) -> str:
    return _document.as_html(replace(document, kind="Trial analysis"), images)
