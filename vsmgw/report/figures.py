"""Makes and renders plots, without pyplot and without touching global settings."""

import io
import warnings
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def new_figure(width: float = 8.0, height: float = 3.2) -> "Figure":
    """An empty figure, sized in inches. Axes added to it take the house style."""
    from vsmgw.report.house_style import HouseFigure

    return HouseFigure(figsize=(width, height), layout="constrained", facecolor="white")


def render_figure(figure: "Figure", kind: Literal["svg", "png"] = "svg") -> bytes:
    """The figure as an image file. Labels are plain text: a `$` starts no formula."""
    import matplotlib

    from vsmgw.report.house_style import make_labels_plain

    make_labels_plain(figure)
    image = io.BytesIO()
    # The fixed salt and the missing date make equal plots equal files.
    with (
        matplotlib.rc_context({"text.parse_math": False, "svg.hashsalt": "vsmgw"}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing")
        metadata = {"Date": None, "Creator": None} if kind == "svg" else {"Software": None}
        figure.savefig(image, format=kind, dpi=150, metadata=metadata)
    return image.getvalue()
