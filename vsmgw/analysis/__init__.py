"""Files in, reports out: what surrounds the models of `vsmgw.reliability`."""

from typing import TYPE_CHECKING

from vsmgw.analysis.loading import load

if TYPE_CHECKING:
    from vsmgw.analysis.sections import add_growth_sections, save_plots, write_report

__all__ = ["add_growth_sections", "load", "save_plots", "write_report"]


def __getattr__(name: str) -> object:
    # Importing matplotlib takes longer than a fit, so only those who draw pay for it.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from vsmgw.analysis import sections

    return getattr(sections, name)
