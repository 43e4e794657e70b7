"""A mixture of normal laws around the draws, whose proposals carry a chain between arms and modes.

A Hamiltonian path with one step size crawls along a thin ridge, and seldom finds its mouth.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import cluster, special

from postmarg.core.errors import own_filters
from postmarg.core.types import Array

MOST_COMPONENTS, DRAWS_PER_COEFFICIENT = 24, 6
MOST_FITTED, ROUNDS = 3000, 12  # draws, and steps of the EM algorithm
WIDER = 1.2  # a proposal must reach a little past what it was fitted to


@dataclass(frozen=True, eq=False)
class Mixture:
    """Normal laws, each z = mean + noise @ root, and the log of each one's share."""

    log_shares: Array
    means: Array
    roots: Array

    def terms(self, z: Array) -> Array:
        """Return the log of each component's part of the density, a row each."""
        inverses = np.linalg.inv(self.roots)
        noise = z @ inverses - self.means[:, None] @ inverses
        log_heights = self.log_shares - np.log(np.einsum("kjj->kj", self.roots)).sum(axis=1)
        return log_heights[:, None] - np.einsum("knj,knj->kn", noise, noise) / 2

    def __call__(self, z: Array) -> Array:
        """Return the log density, up to a constant."""
        peaks = (terms := self.terms(z)).max(axis=0)
        return peaks + np.log(np.exp(terms - peaks).sum(axis=0))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return some points, a row each."""
        own = rng.choice(len(self.means), count, p=special.softmax(self.log_shares))
        return self.means[own] + np.einsum(
            "nj,njk->nk", rng.standard_normal((count, self.means.shape[1])), self.roots[own]
        )


def mixture_around(z: Array) -> Mixture:
    """Fit a mixture to some points by the EM algorithm, from a start by k-means."""
    z, size = z[:: -(-len(z) // MOST_FITTED)], z.shape[1]
    count = int(np.clip(len(z) // (DRAWS_PER_COEFFICIENT * (size + 1) * (size + 2) // 2), 1, MOST_COMPONENTS))
    with own_filters():
        warnings.simplefilter("ignore")  # a cluster may end up empty, which costs nothing
        labels = cluster.vq.kmeans2(z, z[:: len(z) // count][:count], minit="matrix")[1]
    shares = 1.0 * (labels == np.arange(count)[:, None])
    for _ in range(ROUNDS):
        sizes = shares.sum(axis=1) + 1e-9
        means = shares @ z / sizes[:, None]
        centred = z - means[:, None]
        # A hundredth of a draw's worth of the whole covariance keeps a small component from collapsing.
        covariances = ((centred * shares[..., None]).transpose(0, 2, 1) @ centred + 0.01 * np.eye(size)) / (
            sizes + 0.01
        )[:, None, None]
        mixture = Mixture(np.log(sizes), means, np.linalg.cholesky(covariances).transpose(0, 2, 1))
        shares = special.softmax(mixture.terms(z), axis=0)
    return Mixture(mixture.log_shares, mixture.means, WIDER ** (size**-0.5) * mixture.roots)
