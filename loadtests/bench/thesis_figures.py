"""What the thesis measured, for the report of a run with the same set-up."""

from loadtests.bench.results import Results

_SOURCE = (
    "vsmgw builds on Michael Niedermeier's PhD thesis of 2020, which proposed virtual smart meter "
    "gateways and measured a prototype in virtual machines."
)
_CAVEAT = "It ran on other hardware, so this is context, and no fair comparison."
_GATEWAYS = 14


def _startup(results: Results) -> str | None:
    # A bare process is not isolated as a virtual machine is.
    if results.settings.get("hosts") != _GATEWAYS or results.runtime == "process":
        return None
    return (
        "The prototype took 2.8 s to start the first gateway, 5.3 s for the 14th, and 38.7 s for "
        "14 at once. It ran them in 512 MB."
    )


def _requests(results: Results) -> str | None:
    if _GATEWAYS not in results.settings.get("hosts", ()):
        return None
    return "With 14 gateways, the prototype's data request took 20.9 % longer than with one."


# Each gives the thesis's figures, or None if the run's set-up is another.
_FIGURES_BY_EXPERIMENT = {"startup": _startup, "requests": _requests}


def comparison(results: Results) -> str | None:
    """A user's own site is never compared."""
    figures_for = _FIGURES_BY_EXPERIMENT.get(results.experiment)
    if figures_for is None or results.settings.get("site"):
        return None
    figures = figures_for(results)
    return figures and f"{_SOURCE} {figures} {_CAVEAT}"
