"""Self-contained HTML pages, from templates that escape everything by default."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import jinja2

from simstudy.files import write_text
from simstudy.report.drawing import Drawing


@cache
def _environment() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("simstudy.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )


def render(template: str, /, **context: Any) -> str:
    """Fill `templates/<template>`, which may extend base.html."""
    return _environment().get_template(template).render(**context)


@dataclass(frozen=True)
class Report:
    """A report whose tables are written and whose figures are still to be drawn, in any process."""

    text: str  # for the terminal
    drawings: list[Drawing]
    path: Path
    template: str
    context: dict[str, Any]  # the template also gets `figures`, which pairs each drawing with its image

    def finish(self, images: Iterable[str]) -> None:
        """Write the page. `images` are the results of `Drawing.draw`, in order."""
        figures = zip(self.drawings, images, strict=True)
        write_text(self.path, render(self.template, figures=figures, **self.context))

    def write(self) -> str:
        """Draw the figures, write the page, and return the text for the terminal."""
        self.finish([drawing.draw() for drawing in self.drawings])
        return self.text
