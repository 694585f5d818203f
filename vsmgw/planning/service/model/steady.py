"""The steady state of a Markov chain, by Grassmann, Taksar and Heyman's elimination.

States are removed one by one, and the paths through each are added to the rates between the others.
The probabilities then follow in the reverse order.

It never subtracts, so a probability of 1e-30 has as many right digits as one of 0.5. State 0 must
be reachable from every state. The diagonal is ignored, so the matrix may hold either rates or
transition probabilities.
"""

from typing import Any

import numpy as np
from scipy import sparse

from vsmgw.reliability.data import Floats

# Below this size, or above this share of entries, a full matrix is quicker.
_SMALL = 120
_FILLED = 0.2


def steady_dense(rates: Floats) -> Floats:
    left = rates.copy()
    size = len(left)
    # Each row and column is brought up to date only when its turn comes, by a product.
    for k in range(size - 1, 0, -1):
        left[k, :k] += left[k, k + 1 :] @ left[k + 1 :, :k]
        left[:k, k] += left[:k, k + 1 :] @ left[k + 1 :, k]
        left[:k, k] /= left[k, :k].sum()
    weights = np.ones(size)
    for k in range(1, size):
        weights[k] = weights[:k] @ left[:k, k]
    return weights / float(weights.sum())


def steady_sparse(rates: Any) -> Floats:
    """Removes many states at a time, chosen so that no move joins two of them."""
    size = rates.shape[0]
    if size <= _SMALL or rates.nnz > _FILLED * size**2:
        return steady_dense(rates.toarray())
    rates = (sparse.triu(rates, 1) + sparse.tril(rates, -1)).tocsr()
    gone = _unconnected(rates)
    kept = rates[~gone]
    leaving = rates[gone][:, ~gone]
    entering = kept[:, gone] @ sparse.diags(1 / np.asarray(leaving.sum(axis=1)).ravel())
    weights = np.empty(size)
    weights[~gone] = steady_sparse(kept[:, ~gone] + entering @ leaving)
    weights[gone] = entering.T @ weights[~gone]
    return weights / float(weights.sum())


def _unconnected(rates: Any) -> Any:
    """Marks states of which no two are neighbours. Those with few fill the matrix least."""
    links = (rates + rates.T).tocsr()
    chosen = np.zeros(rates.shape[0], dtype=bool)
    barred = np.zeros(rates.shape[0], dtype=bool)
    barred[0] = True
    for state in np.argsort(np.diff(links.indptr), kind="stable").tolist():
        if not barred[state]:
            chosen[state] = True
            barred[links.indices[links.indptr[state] : links.indptr[state + 1]]] = True
    return chosen
