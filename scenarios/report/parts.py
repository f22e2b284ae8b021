"""What a report is made of. Text in these is always shown as text."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from factors.core.geometry import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from estimation.geodesy import Origin


@dataclass(frozen=True)
class Plot:
    """A figure; also saved as `figures/<name>.png`."""

    name: str
    figure: "Figure"
    caption: str


@dataclass(frozen=True)
class Listing:
    """A table, shown without its index. A long one is cut short on the page."""

    frame: pd.DataFrame
    caption: str


@dataclass(frozen=True)
class Layer:
    """Rows of east, north and up, as a line or as dots. A row of NaN breaks the line."""

    name: str
    colour: str
    position: Array
    dots: bool = False


@dataclass(frozen=True)
class Map:
    """A plan that pans and zooms, and opens on its first layer. With an `origin`, it offers street tiles."""

    layers: Sequence[Layer]
    origin: "Origin | None"
    caption: str


@dataclass(frozen=True)
class Section:
    title: str
    parts: Sequence[Plot | Listing | Map | str]


def cell_text(value: object) -> str:
    """A value as tables show it: about three significant digits, and a dash for none."""
    if pd.isna(value):
        return "–"
    if not isinstance(value, float | np.floating):
        return str(value)
    return f"{value:.0f}" if abs(float(value)) >= 100 or value == 0 else f"{value:#.3g}".removesuffix(".")
