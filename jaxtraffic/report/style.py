"""The one look that every picture shares."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
PURPLE, SKY, GREY = "#CC79A7", "#56B4E9", "#555555"
COLOURS = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, GREY)

DENSITY = "Density (veh/km/lane)"
FLOW = "Flow (veh/h/lane)"
SPEED = "Speed (km/h)"
OCCUPANCY = "Occupied fraction of the road, s"

ONE_PANEL = (6.0, 3.8)
"""Inches. So narrow a picture can still be read whole on a phone."""

_SETTINGS: Any = {
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": 10,
    "grid.color": "#E6E6E6",
    "font.size": 9.5,
    "legend.fontsize": 8.5,
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
    "savefig.dpi": 130,
    "pdf.fonttype": 42,
    # Labels can hold users' text, in which a dollar sign is not mathematics.
    "text.parse_math": False,
}


@contextmanager
def styled() -> Iterator[None]:
    """The shared style, as a context or a decorator. It changes no global setting for good."""
    with mpl.rc_context(_SETTINGS):
        yield


def render(figure: Figure, kind: str = "png") -> bytes:
    """A figure as the bytes of a PNG or PDF file, the same on every run."""
    buffer = io.BytesIO()
    with styled():
        figure.savefig(
            buffer, format=kind, metadata={"CreationDate": None} if kind == "pdf" else None
        )
    return buffer.getvalue()
