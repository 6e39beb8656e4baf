"""What the plots share. matplotlib is an extra, and is imported only when one is drawn."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PLAIN, PALE, STRONG, GUIDE = "#5b7c99", "#a9bccd", "#c2410c", "#555555"


def axes(ax: "Axes | None", height: float = 4.0, width: float = 6.4) -> "Axes":
    """Return ``ax``, or the axes of a new figure."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install hdlmm's 'plot' extra, or run: pip install matplotlib"
        ) from error
    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def literal(name: object) -> str:
    """Stop matplotlib from reading a name as mathematics."""
    return str(name).replace("$", r"\$")
