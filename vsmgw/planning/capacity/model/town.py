"""What has to be hosted: a concentrator for each neighbourhood, and each household's services."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from vsmgw.reliability.data import Floats

Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

# The kinds of service, by priority.
CONCENTRATOR = 0
GATEWAY = 1
# The first of the optional kinds.
OPTIONAL = 2


@dataclass(frozen=True, eq=False)
class Town:
    """The households and neighbourhoods to serve, and what each of their services needs."""

    households: int
    neighbourhoods: int
    # Of the kinds of service.
    names: tuple[str, ...]
    # By kind and resource, as a share of one server.
    demands: Floats
    # By optional service and household.
    takes: Flags

    @cached_property
    def sizes(self) -> Ints:
        """The households in each neighbourhood."""
        size, larger = divmod(self.households, self.neighbourhoods)
        return np.where(np.arange(self.neighbourhoods) < larger, size + 1, size)

    @cached_property
    def neighbourhood(self) -> Ints:
        """The neighbourhood of each household."""
        return np.repeat(np.arange(self.neighbourhoods), self.sizes)

    @cached_property
    def counts(self) -> Ints:
        """How many there are of each kind of service."""
        return np.array([self.neighbourhoods, self.households, *self.takes.sum(axis=1)])

    @property
    def optional(self) -> range:
        return range(OPTIONAL, len(self.names))

    def servers_worth(self, kinds: int | None = None) -> float:
        """How many servers all kinds, or the first few, would fill of the scarcest resource."""
        return float((self.counts[:kinds] @ self.demands[:kinds]).max())


def subscribers(households: int, shares: list[float], seed: int) -> Flags:
    """Exactly each share of the households, and independently for each service."""
    generator = np.random.default_rng([seed, 0])
    rows = [generator.permutation(households) < round(share * households) for share in shares]
    return np.array(rows, dtype=bool).reshape(len(shares), households)
