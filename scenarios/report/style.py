"""One look for every figure."""

import io
import re
import warnings
from collections.abc import Iterable
from itertools import cycle
from typing import Any

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text

from scenarios.report import fonts

WIDTH = 9.0  # inches
ELAPSED = "time from the start (s)"
REFERENCE_COLOUR, SHADE = "#222222", "#e9e6df"
# Okabe and Ito's palette, which survives colour blindness.
PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7f7f7f", "#b8a800")

_NO_GLYPH = r"Glyph (\d+) .*missing from"

RC: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # or Matplotlib measures every tick label again to place the title
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#dddddd",
    "grid.linewidth": 0.5,
    "legend.frameon": False,
    "lines.linewidth": 1.2,
    "agg.path.chunksize": 10_000,
}


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """So that a notebook shows it, whichever backend Matplotlib has."""
        return png(self, 100)[0]


def png(figure: Figure, dpi: int = 130) -> tuple[bytes, set[str]]:
    """The picture, and the characters in it that no installed font has."""
    usual = figure.get_dpi()
    figure.set_dpi(dpi)
    picture, lacking = _drawn(figure)
    if lacking and (families := fonts.having(lacking)):
        for text in figure.findobj(Text):
            text.set_fontfamily([*text.get_fontfamily(), *families])
        picture, lacking = _drawn(figure)
    figure.set_dpi(usual)
    return picture, lacking


def _drawn(figure: Figure) -> tuple[bytes, set[str]]:
    with warnings.catch_warnings(record=True) as raised:
        warnings.filterwarnings("always", _NO_GLYPH)
        warnings.filterwarnings("ignore", "Matplotlib currently does not support")
        # `savefig` would draw it twice.
        FigureCanvasAgg(figure).print_png(picture := io.BytesIO(), pil_kwargs={"compress_level": 3})
    lacking = set()
    for warning in raised:
        if glyph := re.match(_NO_GLYPH, str(warning.message)):
            lacking.add(chr(int(glyph[1])))
        else:
            warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
    return picture.getvalue(), lacking


def figure(height: float, rows: int = 1, columns: int = 1, **sharing: Any) -> tuple[Figure, Any]:
    """A page-wide figure and its axes, as a flat array."""
    made = _Figure(figsize=(WIDTH, height), layout="constrained")
    return made, made.subplots(rows, columns, squeeze=False, **sharing).ravel()


def panels(count: int, columns: int, row_height: float, xlabel: str, ylabel: str, **sharing: Any) -> tuple[Figure, Any]:
    """A grid of so many panels, with one label for each direction."""
    columns = min(columns, count)
    rows = -(-count // columns)
    made, axes = figure(0.6 + row_height * rows, rows, columns, **sharing)
    for spare in axes[count:]:
        spare.remove()
    for lowest in axes[count - columns : count]:
        lowest.tick_params(labelbottom=True)
    made.supxlabel(xlabel, fontsize=RC["font.size"])
    made.supylabel(ylabel, fontsize=RC["font.size"])
    return made, axes[:count]


def colours(methods: Iterable[str]) -> dict[str, str]:
    """Each method keeps its colour through the report."""
    return dict(zip(methods, cycle(PALETTE), strict=False))


def literal(text: str) -> str:
    """A user's text for a label. Dollar signs must not start mathematics, nor an underscore hide it from the legend."""
    return "\u200b" * text.startswith("_") + text.replace("$", r"\$")
