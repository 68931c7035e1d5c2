"""Pictures that are small enough to keep in the repository."""

import io
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure
from PIL import Image

matplotlib.rcParams.update({"font.size": 9, "legend.frameon": False, "lines.linewidth": 1.3})

#: How published values are marked.
PUBLISHED = {"color": "black", "marker": "o", "markersize": 4, "fillstyle": "none", "ls": "none"}


def save(figure: Figure, path: Path) -> None:
    """As a PNG with a palette, which takes a third of the space."""
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=100, bbox_inches="tight")
    colours = Image.open(image).convert("RGB")
    colours.quantize(64, Image.Quantize.FASTOCTREE).save(path, optimize=True)
