"""What a campaign needs from the place where it runs.

The runner, the figures and the report know only this module. One run goes like this:

    testbed = SomeTestbed(setup)                 makes a throwaway site
    async with testbed.running():                starts it
        async with testbed.observe(load) as observation:    connects the meters, and watches
            await observation.inject_faults(clock)          returns when the load is to end
            await observation.end_of_load()
    findings = await observation.findings(...)   what only this testbed can tell

A new testbed implements these classes, and gets a line in `registry.py`.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from loadtests import sites, taf7
from loadtests.faults.kinds import Kind
from loadtests.load.generator import Generator
from loadtests.load.result import LoadResult
from loadtests.scenario_schema import Scenario
from loadtests.testbed.infrastructure import Infrastructure, Placement
from loadtests.testbed.scheduling import RunClock
from vsmgw.failurelog import Fault, Record
from vsmgw.fleet import Progress
from vsmgw.fleet.deployment import Deployment
from vsmgw.fleet.local.outages import Log
from vsmgw.fleet.services import Fleet
from vsmgw.report import Page
from vsmgw.service.ops import Status
from vsmgw.site import Site
from vsmgw.site.setup import Settings

# One run's part of results.json.
Figures = Mapping[str, Any]


class Table(NamedTuple):
    headers: Sequence[str]
    rows: Sequence[Sequence[object]]


class RunSetup(NamedTuple):
    """All that a testbed is given for one run."""

    scenario: Scenario
    seed: int
    deployment: Deployment
    infrastructure: Infrastructure
    work: Path
    log_path: Path
    progress: Progress
    # Another release's `vsmgw`, which runs the services as processes.
    program: Path | None = None
    # The user's part of the label in the failure log.
    label_name: str | None = None

    def make_site(self, extra_settings: Settings | None = None) -> Site:
        """The scenario's site, not started yet."""
        plan = self.scenario.site
        return sites.make_site(
            self.work / "site",
            self.deployment,
            plan.gateways,
            plan.hosts,
            {**self.scenario.site_settings(), **(extra_settings or {})},
            store=self.infrastructure.store,
        )

    async def start(self, fleet: Fleet) -> dict[str, float]:
        """Starts the site as the scenario wants it. Returns each service's start-up time."""
        if self.scenario.site.taf7:
            await fleet.call(taf7.fill_series, fleet)
        startup_s = await fleet.up(self.progress)
        if self.scenario.site.taf7:
            await taf7.switch_on(fleet)
        return startup_s


class Findings:
    """What a testbed adds to one run's logs, figures and report. This base adds only problems."""

    def __init__(self, problems: list[str]) -> None:
        self.problems = problems

    def records(self) -> list[Record]:
        """For the failure log, besides what was written during the run."""
        return []

    def figures(self) -> dict[str, Any]:
        """Further keys of results.json."""
        return {}

    def write_files(self, figures: Figures, out: Path, suffix: str, *, append: bool) -> None:
        """Further files in `out`, which it may name in its own `figures`.

        `suffix` tells the variants' files apart. A soak test appends to its earlier logs.
        """

    def add_sections(self, page: Page, figures: Figures, *, with_heading: bool) -> None:
        """Further sections of the HTML report."""


class Presentation(ABC):
    """The parts of a summary that depend on the testbed. They need only results.json."""

    @abstractmethod
    def dependability_rows(self, figures: Figures) -> list[tuple[str, str]]:
        """The last rows of a run's summary."""

    @abstractmethod
    def comparison_table(self, variants: Mapping[str, Figures]) -> Table:
        """A row for each variant."""

    @abstractmethod
    def add_comparison_plot(self, page: Page, variants: Mapping[str, Figures]) -> None: ...

    def fault_tables(self, figures: Figures) -> list[Table]:
        """What the terminal shows about one run's faults."""
        return []

    def closing_tables(self, runs: Mapping[str, Figures]) -> list[Table]:
        """What the terminal shows about all runs, just before the verdict."""
        return []


class Observation(ABC):
    """A site under load while it is watched. It injects the scenario's faults."""

    @property
    @abstractmethod
    def injected(self) -> Sequence[Fault]:
        """The faults that are over."""

    @property
    def given_up(self) -> bool:
        """Whether a service is down for good, so that waiting for its readings is pointless."""
        return False

    @abstractmethod
    async def status(self, service_name: str) -> Status | None: ...

    @abstractmethod
    async def inject_faults(self, clock: RunClock) -> None:
        """Follows the scenario's schedule, and returns when the load is to end."""

    @abstractmethod
    async def end_of_load(self) -> None:
        """No further reading falls due. Those in flight are still to be drained."""

    @abstractmethod
    async def findings(self, load: LoadResult) -> Findings:
        """Called last, when nothing is watched any more. The store can still be read."""


class Testbed(ABC):
    """Where a campaign runs. An instance has one throwaway site, and serves one run."""

    # The kinds that it can inject, given the right placement.
    faults: ClassVar[Collection[Kind]]
    presentation: ClassVar[Presentation]
    # How often each service's status is sampled, and progress is printed at most.
    sample_interval_s: ClassVar[float]
    progress_interval_s: ClassVar[float]

    fleet: Fleet
    log: Log

    @abstractmethod
    def __init__(self, setup: RunSetup) -> None: ...

    @classmethod
    @abstractmethod
    def check(cls, scenario: Scenario, placement: Placement) -> None:
        """Raises InputError if the scenario as a whole cannot run here."""

    @classmethod
    @abstractmethod
    def obstacle(cls, kind: Kind, placement: Placement) -> str | None:
        """Why this kind of fault cannot be injected here, if it cannot."""

    @abstractmethod
    def running(self) -> AbstractAsyncContextManager[dict[str, float]]:
        """The site runs meanwhile. Gives the seconds that each service took to start."""

    @abstractmethod
    def make_load(self) -> Generator:
        """The running site's meters, not connected yet."""

    @abstractmethod
    def observe(self, load: Generator) -> AbstractAsyncContextManager[Observation]:
        """Connects the meters, and watches the site meanwhile."""
