"""Quantiles from a deterministic method: the least x with F(x) ≥ level, for all levels on one set of grids.

Each is bracketed between the first point that may reach its level, given the error of F, and the first that
surely does. That holds at a jump of F too. A flat stretch at the level counts as reached where it begins.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import elementwise

from postmarg.core.types import Array
from postmarg.sums.requests.deterministic import Solver
from postmarg.sums.requests.results import Results

TIE = 1e-12  # a level this close to a step of the cdf counts as on it
FLAT = 1e-4  # of the sum's scale: a level that the cdf matches over a longer stretch may lie on a flat
EXACT = 1e-6  # the relative error of a cdf that is good enough to say so
UNRESOLVED = "the numerical error of {!r} leaves this quantile uncertain by over 1% of the sum's scale. Try another."


def quantiles(solver: Solver, levels: Array) -> Results:
    """Return the quantile at each level."""
    results, lowest = Results.exact(levels, solver.support.lower), np.array([solver.support.lower])
    todo = np.ones(len(levels), dtype=bool)
    if np.isfinite(lowest + solver.nearest_atom(np.nan_to_num(lowest)))[0]:
        todo = levels > solver.read("tail", lowest, False, levels[:1])[0, 0] * (1 + 4 * np.finfo(float).eps)
    for upper in set((levels[todo] > 0.5).tolist()):
        mine = todo & ((levels > 0.5) == upper)
        targets = 1 - levels[mine] if upper else levels[mine]
        results.value[mine], results.stderr[mine] = _search(solver, upper, float(targets.min())).roots(targets)
    results.methods[:] = solver.name
    room = np.minimum(results.value - solver.support.lower, solver.support.upper - results.value)
    scale = np.minimum(solver.width + np.abs(results.value - solver.centre), 10 * room)
    is_sharp = results.stderr <= 0.01 * scale + 1e-13 * np.abs(results.value)
    results.doubt(~(is_sharp & np.isfinite(results.value)), UNRESOLVED.format(solver.name))
    return results


def _search(solver: Solver, upper: bool, least_target: float) -> "_Search":
    bracket = np.sort([solver.beyond(0.25, not upper), solver.beyond(least_target / 2, upper)])
    solver.read("tail", bracket, upper, np.full(2, least_target))  # a grid for both ends at once often serves all
    ends = (solver.support.upper, solver.support.lower) if upper else (solver.support.lower, solver.support.upper)
    bounds = [end for end in ends if abs(end - solver.centre) < 1e3 * solver.width]
    if not bounds:
        return _Search(solver, upper, bracket, solver.centre, solver.width)
    nearest = float(np.abs(bracket - bounds[0]).min()) or 1e-60 * solver.width
    return _Search(solver, upper, bracket, bounds[0], max(min(nearest, solver.width), 1e-14 * abs(bounds[0]), 1e-290))


@dataclass(frozen=True, eq=False)
class _Search:
    """A search of one tail, in y = asinh((x − origin) / scale). Beside a bound, that is a logarithm."""

    solver: Solver
    upper: bool
    bracket: Array
    origin: float
    scale: float
    is_thorough: bool = False  # whether every value must have the method's full accuracy

    @property
    def sign(self) -> int:
        return 1 if self.upper else -1

    def roots(self, targets: Array) -> tuple[Array, Array]:
        """Return where the tail reaches each target, and the error."""
        early, late = self._crossings(np.array([targets, targets]), np.array([[1], [-1]]))
        value, error = np.where(np.isfinite(late), (early + late) / 2, early), (late - early) / 2
        is_wide = error > FLAT * (self.solver.width + np.abs(early - self.solver.centre))
        if is_wide.any():
            start, own_error = self._start_of_a_flat(targets[is_wide], value[is_wide])
            is_flat = own_error < error[is_wide] / 3
            value[is_wide] = np.where(is_flat, start, value[is_wide])
            error[is_wide] = np.where(is_flat, own_error, error[is_wide])
        # Points just below an atom count as lying on it, so a root there is the atom.
        rounding = 1e-13 * (np.abs(value) + np.abs(value - self.origin) + self.scale)
        atom = self.solver.nearest_atom(value)
        is_atom = (atom >= value - rounding) & (atom - value + error <= 1e-9 * (np.abs(value) + self.solver.width))
        error = np.nan_to_num(error, nan=np.inf, posinf=np.inf) + rounding / 4
        return np.where(is_atom, atom, value), np.where(is_atom, 0, error)

    def _start_of_a_flat(self, targets: Array, inside: Array) -> tuple[Array, Array]:
        """Ease each target by a few errors. The root's drift with the easing shows how far off the true start is."""
        doubt = self.solver.read("tail", inside, self.upper, targets)[1] + TIE * targets
        eased = targets + self.sign * np.array([[3], [3], [300]]) * np.minimum(doubt, EXACT * targets)
        first, start, sooner = replace(self, is_thorough=True)._crossings(eased, np.array([[1], [-1], [-1]]))
        return start, np.where(doubt <= EXACT * targets, (start - first) + (start - sooner), np.inf)

    def _surplus(self, y: Array, targets: Array, errors: Array) -> Array:
        """Return a measure, in logs, of how far the cdf is past each level once it is raised by so many errors."""
        # Both ends of a level's bracket often ask at the same point.
        pairs, where = np.unique([self.origin + self.scale * np.sinh(y), targets], axis=1, return_inverse=True)
        value, error, _ = self.solver.read("tail", pairs[0], self.upper, None if self.is_thorough else pairs[1])[
            :, where.ravel()
        ]
        ratio = (value - self.sign * errors * (np.minimum(error, 1) + TIE * targets)) / targets
        return -self.sign * np.log(np.clip(ratio, 1e-30, 1e300)) + 1e-300  # a tie counts as reached

    def _crossings(self, targets: Array, errors: Array) -> Array:
        """Return the least x at which the cdf, raised by so many errors, reaches each target tail."""
        shape, support = targets.shape, self.solver.support
        targets, errors = targets.ravel(), np.broadcast_to(errors, shape).ravel()
        # An atom on an end must lie inside the bracket.
        room = 1e-9 * (np.abs(self.bracket) + self.solver.width) * np.isfinite(self.solver.nearest_atom(self.bracket))
        low, high = np.arcsinh((self.bracket + room * np.array([-1, 1]) - self.origin) / self.scale)
        tolerances = {"xatol": 1e-14, "xrtol": 4e-16, "fatol": 0}
        found = elementwise.find_root(self._surplus, (low, high), args=(targets, errors), tolerances=tolerances)
        y = np.where(np.abs(found.f_x) < 1e-14, found.x, found.bracket[1])
        x = np.clip(self.origin + self.scale * np.sinh(y), support.lower, support.upper)
        # Without a change of sign, the error swamps the level.
        return np.where(found.status == 0, x, np.where(errors > 0, self.bracket[0], np.inf)).reshape(shape)
