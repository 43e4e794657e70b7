"""Estimators for sums of random variables. Imports no ArviZ, PyMC, xarray or Matplotlib."""

from postmarg.sums.compound.interface import Compound
from postmarg.sums.copulas.base import Copula
from postmarg.sums.copulas.clayton import Clayton
from postmarg.sums.copulas.frank import Frank
from postmarg.sums.copulas.gaussian import Gaussian, Independence
from postmarg.sums.copulas.gumbel import Gumbel
from postmarg.sums.copulas.student import StudentT
from postmarg.sums.copulas.survival import Survival
from postmarg.sums.fixed.allocation import Allocation
from postmarg.sums.fixed.interface import Sum
from postmarg.sums.margins.laws import Empirical, Layer
from postmarg.sums.requests.options import Keywords
from postmarg.sums.sampled import SampledSum

__all__ = [
    "Allocation",
    "Clayton",
    "Compound",
    "Copula",
    "Empirical",
    "Frank",
    "Gaussian",
    "Gumbel",
    "Independence",
    "Keywords",
    "Layer",
    "SampledSum",
    "StudentT",
    "Sum",
    "Survival",
]
