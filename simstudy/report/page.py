"""Self-contained HTML pages: templates that escape by default, and figures as data URIs."""

from __future__ import annotations

import base64
import io
from functools import cache
from typing import TYPE_CHECKING, Any

import jinja2

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from PIL.Image import Image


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


def rasterise(figure: Figure, dpi: int) -> Image:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image

    own_dpi = figure.dpi
    figure.set_dpi(dpi)
    try:
        pixels, size = FigureCanvasAgg(figure).print_to_buffer()
    finally:
        figure.set_dpi(own_dpi)
    return Image.frombuffer("RGBA", size, pixels).convert("RGB")


def png(image: Image, dpi: int) -> bytes:
    """A PNG with a palette, which is a third of the size and quicker to compress."""
    from PIL import Image

    # The quantiser would merge everything from 240 up, and tint the paper with any pale fill.
    apart_from_white = [*range(240), *[239] * 10, *[255] * 6] * 3
    reduced = image.point(apart_from_white).quantize(256, method=Image.Quantize.FASTOCTREE)
    buffer = io.BytesIO()
    reduced.save(buffer, "png", dpi=(dpi, dpi))
    return buffer.getvalue()


def data_uri(content: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(content).decode("ascii")
