"""A graph in outline: a circle for each block of variables, a square for each family, and a line where they meet."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from estimation.graph import Problem
from estimation.graph.variables import Block
from estimation.method import Recipe
from scenarios.report import style
from scenarios.report.parts import Plot

_ROW = 0.3  # inches
_SWEEPS = 4


@dataclass
class Outline:
    """What to write beside each variable and each family, and the variables that each family joins."""

    variables: dict[str, str] = field(default_factory=dict)
    families: dict[str, str] = field(default_factory=dict)
    joins: dict[str, list[str]] = field(default_factory=dict)
    own: set[str] = field(default_factory=set)  # the families that the user stated


def outline_of(problem: Problem | None, recipe: Recipe[Any]) -> Outline:
    """Of the last graph that was solved, and of the method's families on discrete choices."""
    outline, counts = Outline(), dict[str, int]()
    for batch in problem.batches if problem else ():
        name, loss = batch.term.name, batch.term.settings.loss
        counts[name] = counts.get(name, 0) + len(batch)
        outline.families[name] = f"× {counts[name]:,}" + (f", {loss.kind}" if loss.kind != "none" else "")
        blocks = [slot.block for slot in batch.variables.values()]
        outline.joins[name] = list(dict.fromkeys([*outline.joins.get(name, []), *(block.name for block in blocks)]))
        outline.variables |= {block.name: _described(block) for block in blocks}
        outline.own |= {name} if batch.stated else set()
    for term in (*recipe.terms.values(), *(attachment.term for attachment in recipe.attachments)):
        if term.family.choices:
            choices = list(term.family.choices[:1])  # any others are of the same block
            outline.families[term.name], outline.joins[term.name] = "discrete", choices
            outline.variables |= dict.fromkeys(choices, "choices")
    return outline


def _described(block: Block) -> str:
    kind = block.kind.name if block.kind and block.kind.name != "vector" else str(block.manifold)
    kind = "scalar" if kind == "vector(1)" else kind
    return kind if block.count == 1 else f"{block.count:,} × {kind}"


def diagram(method: str, outline: Outline) -> Plot:
    caption = f"The graph of {method}: blocks of variables on the left, and the families of factors on them."
    return Plot(f"graph-{method}", draw(outline), caption)


def draw(outline: Outline) -> Figure:
    variables, families = _untangled(outline)
    rows = max(len(variables), len(families))
    figure, (axes,) = style.figure(0.3 + _ROW * rows)
    mixed = len(outline.own) < len(families)
    for family, y in families.items():
        colour = style.PALETTE[1] if mixed and family in outline.own else style.REFERENCE_COLOUR
        for name in outline.joins[family]:
            axes.plot([0, 1], [variables[name], y], color=colour, alpha=0.45, linewidth=0.9, zorder=1)
        axes.plot(1, y, "s", color=colour, markersize=7)
        _label(axes, (1, y), family, outline.families[family], 1)
    for name, y in variables.items():
        axes.plot(
            0, y, "o", markersize=13, markerfacecolor="white", markeredgecolor=style.PALETTE[0], markeredgewidth=1.6
        )
        _label(axes, (0, y), name, outline.variables[name], -1)
    axes.set(xlim=(-1.1, 2.3), ylim=(1, 0))
    axes.set_axis_off()
    return figure


def _label(axes: Axes, place: tuple[float, float], name: str, detail: str, side: int) -> None:
    how: dict[str, Any] = {"va": "center", "ha": "left" if side > 0 else "right", "textcoords": "offset points"}
    text = axes.annotate(style.literal(name), place, (12 * side, 0), fontweight="bold", **how)
    axes.annotate(detail, (max(side, 0), 0.5), (6 * side, 0), xycoords=text, color="#555555", **how)


def _untangled(outline: Outline) -> tuple[dict[str, float], dict[str, float]]:
    """Heights from 0 to 1. Each side in turn is sorted by its neighbours' mean height, so that few lines cross."""

    def spaced(order: list[str]) -> dict[str, float]:
        return {name: (place + 0.5) / len(order) for place, name in enumerate(order)}

    variables, families = spaced(list(outline.variables)), dict[str, float]()
    for _ in range(_SWEEPS):
        families = spaced(
            sorted(outline.joins, key=lambda one: np.mean([variables[name] for name in outline.joins[one]]))
        )
        heights = {name: [y for one, y in families.items() if name in outline.joins[one]] for name in variables}
        variables = spaced(sorted(variables, key=lambda name: np.mean(heights[name])))
    return variables, families
