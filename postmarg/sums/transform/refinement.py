"""Keep the grids of one sum, and add another wherever a point would be served much better by its own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from postmarg.core.types import Array
from postmarg.sums.requests.results import UNDERFLOW
from postmarg.sums.transform.grid import UNKNOWN, Grid
from postmarg.sums.transform.window import Window

FINER = 0.6  # a step must shrink to this share of another to be worth a grid
QUANTILE_TOLERANCE = 3e-6  # a quantile's relative error is usually many times below that of its tail
SHARPER = 2.0  # or rounding must shrink by e to this power


@dataclass(frozen=True, eq=False)
class Stage:
    """Up to `passes` grids for the points whose relative error is above `tolerance`.

    `settled` lists the stretches in which this stage has done what it can.
    """

    tolerance: float
    passes: int
    step: Callable[[Window], float]
    solve: Callable[[Window], Grid | None]
    settled: list[tuple[float, float]] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Grids:
    """Answers for one quantity of one sum. `lay_out(top, lowest)` plans a grid."""

    lay_out: Callable[[float, float], Window | None]
    stages: Sequence[Stage]
    grids: list[Grid] = field(default_factory=list)

    def read(self, x: Array, known: Array | float = 0.0, target: Array | None = None) -> Array:
        """Return rows of the value, its error, and the part of that due to rounding.

        Accuracy is judged on the value plus `known`. With a `target`, it is enough to tell on which side of it that is.
        """
        best = np.repeat(UNKNOWN, len(x), axis=1)
        for grid in self.grids:
            _improve(best, grid, x)
        for stage in self.stages:
            is_settled = np.any([(x >= low) & (x <= high) for low, high in stage.settled] or [x != x], axis=0)
            untried = ~(is_settled & self._is_covered(x)) if is_settled.any() else ~is_settled
            passes = 0
            while passes < stage.passes:
                whole, error = best[0] + known, best[1]
                tolerance = stage.tolerance if target is None else max(stage.tolerance, QUANTILE_TOLERANCE)
                is_wanted = untried & ~(error <= tolerance * whole + UNDERFLOW)
                if target is not None:
                    is_wanted &= ~(np.abs(whole - target) > 4 * error)
                if not is_wanted.any():
                    break
                passes += self._serve_the_highest(stage, x, is_wanted, untried, best)
        return best

    def _serve_the_highest(self, stage: Stage, x: Array, is_wanted: Array, untried: Array, best: Array) -> bool:
        """Solve a grid for the highest point that wants one, if that would help; say whether it did."""
        wanted = np.sort(x[is_wanted])
        window = self.lay_out(wanted[-1], wanted[0])
        grid = stage.solve(window) if window and not self._has_as_good(window, stage.step(window)) else None
        if grid is not None:
            self.grids.append(grid)
            _improve(best, grid, x)
        # Where the highest point gains nothing, its neighbours seldom do; planning for each would take too long.
        lowest = wanted[-1] if grid else wanted[len(wanted) // 2]
        if window and not grid and len(wanted) > 2 and self._is_covered(wanted).all():
            last = self.lay_out(wanted[0], wanted[0])  # if the lowest gains nothing either, none between will
            lowest = wanted[0] if last and self._has_as_good(last, stage.step(last)) else lowest
        untried &= (x < lowest) | (x > wanted[-1]) | (~self._is_covered(x) & (x < wanted[-1]) & (len(wanted) < 32))
        if window:
            stage.settled.append((lowest - window.scale / 50, wanted[-1] + window.scale / 50))
        return grid is not None

    def _is_covered(self, x: Array) -> Array:
        """Say which points lie in the stretch that some grid was laid out for."""
        return np.any([(x >= grid.window.bottom) & (x <= grid.window.top) for grid in self.grids] or [x != x], axis=0)

    def _has_as_good(self, window: Window, step: float) -> bool:
        at = np.array([window.aim])
        for grid in self.grids:
            _, error, rounding = grid.read(at)[:, 0]
            is_sharp = grid.log_untilt(window.aim) < window.log_total - window.theta * window.aim + SHARPER
            is_its_own = grid.window.bottom <= window.aim <= grid.window.top and np.isfinite(error)
            if is_its_own and FINER * grid.step <= step and (is_sharp or rounding < error / 3):
                return True
        return False


def _improve(best: Array, grid: Grid, x: Array) -> None:
    found = grid.read(x)
    best[:] = np.where(found[1] < best[1], found, best)
