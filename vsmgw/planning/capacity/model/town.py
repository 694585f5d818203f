"""What has to be hosted: a concentrator for each neighbourhood, and each household's services."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from vsmgw.reliability.data import Floats

Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

# The kinds of service, by priority. Every later one is optional.
CONCENTRATOR, GATEWAY, OPTIONAL = 0, 1, 2


@dataclass(frozen=True, eq=False)
class Town:
    households: int
    neighbourhoods: int
    names: tuple[str, ...]
    # By kind and resource, as a share of one server.
    demands: Floats
    # By optional service and household.
    takes: Flags

    @cached_property
    def sizes(self) -> Ints:
        size, larger = divmod(self.households, self.neighbourhoods)
        return size + (np.arange(self.neighbourhoods) < larger).astype(np.int64)

    @cached_property
    def neighbourhood(self) -> Ints:
        """Of each household."""
        return np.repeat(np.arange(self.neighbourhoods), self.sizes)

    @cached_property
    def counts(self) -> Ints:
        """By kind."""
        return np.array([self.neighbourhoods, self.households, *self.takes.sum(axis=1)])

    @property
    def optional(self) -> range:
        return range(OPTIONAL, len(self.names))

    def servers_worth(self, kinds: int | None = None) -> float:
        """What the first few kinds need together, of the scarcest resource."""
        return float((self.counts[:kinds] @ self.demands[:kinds]).max())


def subscribers(households: int, shares: list[float], seed: int) -> Flags:
    """Exactly each share of the households, and independently for each service."""
    generator = np.random.default_rng([seed, 0])
    rows = [generator.permutation(households) < round(share * households) for share in shares]
    return np.array(rows, dtype=bool).reshape(len(shares), households)
