"""Redraws the manual's pictures from the examples' reports: python -m tests.benchmarks.pictures [EXAMPLE...]"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image

import scenarios

PICTURES = Path(__file__).resolve().parents[2] / "docs" / "pictures"
RESULT_FIGURES = {
    "plaza": "plan-graph",
    "kitti-drive": "track",
    "car-park": "floor-0",
    "car-park-locate": "floor-0",
    "dipole-array": "tracks",
    "roadside-queue": "time-space",
    "truck-network": "travel-time",
    "nguyen-dupuis": "network",
}


def keep(example, figures):
    """The example's result and the diagram of its graph, with a palette to keep the files small."""
    for figure, name in {RESULT_FIGURES[example]: example, "graph-graph": f"{example}-graph"}.items():
        picture = Image.open(figures / f"{figure}.png").convert("RGB")
        picture.quantize(256, dither=Image.Dither.NONE).save(PICTURES / f"{name}.png", optimize=True)


if __name__ == "__main__":
    for example in sys.argv[1:] or RESULT_FIGURES:
        with TemporaryDirectory() as folder:
            keep(example, scenarios.run(example, folder).folder / "figures")
