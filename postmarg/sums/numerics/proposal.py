"""An importance-sampling density from a table. Its own density is known exactly, so the table causes no bias."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from postmarg.core.types import Array
from postmarg.sums.numerics.logs import log_normal_pdf


@dataclass(frozen=True, eq=False)
class Proposal:
    """A law for a normal score whose log density is linear between evenly spaced nodes `z`."""

    z: Array
    log_density: Array
    cumulative: Array

    def draw(self, uniforms: Array) -> tuple[Array, Array]:
        """Return normal scores by inversion, and the log of φ over this density."""
        cell = np.clip(np.searchsorted(self.cumulative, uniforms) - 1, 0, len(self.z) - 2)
        within = (uniforms - self.cumulative[cell]) / (self.cumulative[cell + 1] - self.cumulative[cell])
        rise = self.log_density[cell + 1] - self.log_density[cell]
        gained = np.log1p(within * np.expm1(rise))
        z = self.z[cell] + (self.z[1] - self.z[0]) * np.where(rise == 0, within, gained / rise)
        return z, log_normal_pdf(z) - self.log_density[cell] - gained


def reweighted_normal(z: Array, log_weight: Array) -> Proposal:
    """Return the law with density proportional to φ(z) exp(log_weight)."""
    log_density = log_normal_pdf(z) + log_weight
    log_density = np.maximum(log_density - log_density.max(), -600)
    masses = (z[1] - z[0]) * np.exp(log_density[:-1]) * special.exprel(np.diff(log_density))
    cumulative = np.concatenate([[0], np.cumsum(masses)])
    return Proposal(z, log_density - np.log(cumulative[-1]), cumulative / cumulative[-1])
