"""The pairs of one call."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np

from postmarg.core.errors import UnknownNameError, listing
from postmarg.core.estimate import plus_minus
from postmarg.core.types import Array
from postmarg.posterior.marginal import notebook
from postmarg.posterior.marginal.marginals import Marginals
from postmarg.posterior.marginal.paper import PaperTables
from postmarg.posterior.pairs.pair import Pair

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

GRID_POINTS = 128  # along each axis


@dataclass(frozen=True, eq=False, repr=False)
class Pairs(PaperTables, Mapping[tuple[str, str], Pair]):
    """A mapping from two labels, in either order, to their joint density: ``joint["mu", "tau"]``.

    Attributes
    ----------
    marginals : Marginals
        The densities of the single quantities.
    skipped : mapping
        The pairs that have no joint density, each with the reason.
    """

    pairs: Mapping[tuple[str, str], Pair]
    marginals: Marginals
    skipped: Mapping[tuple[str, str], str]

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    @property
    def cautions(self) -> tuple[str, ...]:
        """Reasons for care that concern the run as a whole."""
        return self.marginals.cautions

    def __getitem__(self, labels: tuple[str, str]) -> Pair:
        if not (isinstance(labels, tuple) and len(labels) == 2) or labels[0] == labels[1]:
            raise UnknownNameError(
                f"A pair takes two different labels, but got {labels!r}. For one, use .marginals[label]."
            )
        a, b = (self.marginals[label].label for label in labels)
        if reason := self.skipped.get((a, b)) or self.skipped.get((b, a)):
            raise UnknownNameError(f"{a!r} and {b!r} have no joint density: they are {reason}.")
        return self.pairs[a, b] if (a, b) in self.pairs else self.pairs[b, a].transposed()

    def __contains__(self, labels: object) -> bool:
        return isinstance(labels, tuple) and (labels in self.pairs or labels[::-1] in self.pairs)

    def __iter__(self) -> Iterator[tuple[str, str]]:
        return iter(self.pairs)

    def __len__(self) -> int:
        return len(self.pairs)

    def __repr__(self) -> str:
        parts = [f"Pairs of {listing(self.marginals)}"]
        for title, keys in (
            ("unreliable", [key for key in self if not self[key].reliable]),
            ("no joint density", self.skipped),
        ):
            if keys:
                parts.append(f"{title}: {listing(f'({a}, {b})' for a, b in keys)}")
        return f"<{'; '.join(parts)}>"

    def summary(self) -> "pd.DataFrame":
        """Tabulate the pairs.

        Returns
        -------
        DataFrame
            A row per pair: its correlation with a standard error and a flag of its own, its method, and `reliable`.

        Examples
        --------
        >>> x = np.random.default_rng(0).normal(size=(4, 1000, 2))
        >>> joint = postmarg.pairs({"x": x}, gradients={"x": -x})
        >>> joint.summary()["method"].tolist()
        ['stein']
        """
        import pandas as pd

        rows = []
        for (x, y), pair in self.items():
            found = pair.quiet_correlation()
            rows.append((x, y, float(found.value), float(found.stderr), found.reliable, pair.method, pair.reliable))
        columns = ["x", "y", "correlation", "correlation_se", "correlation_reliable", "method", "reliable"]
        return pd.DataFrame(rows, columns=columns).set_index(["x", "y"])

    def report(self) -> str:
        """Return the summary as text, with the notes and the skipped pairs below it.

        Returns
        -------
        str

        Examples
        --------
        >>> x = np.random.default_rng(0).normal(size=(4, 1000, 2))
        >>> joint = postmarg.pairs({"x": x}, gradients={"x": -x})
        >>> "stein" in joint.report()
        True
        """
        return "\n".join([self._readable().to_string() if self else "(no pairs)", *self.remarks()])

    def _repr_html_(self) -> str:
        first = replace(self, pairs=dict(islice(self.pairs.items(), notebook.MOST_ROWS)))
        more = [f"summary() has {len(self) - len(first):,} more rows."] if len(self) > len(first) else []
        return notebook.whole(first._readable().to_html(escape=True), notebook.paragraphs([*more, *self.remarks()]))

    def _readable(self) -> "pd.DataFrame":
        table = self.summary()
        shown = [
            plus_minus(row.correlation, row.correlation_se, 1) + ("" if row.correlation_reliable else " (?)")
            for row in table.itertuples()
        ]
        return table.assign(correlation=shown)[["correlation", "method", "reliable"]]

    def remarks(self) -> list[str]:
        """Return a line for each distinct note, with the pairs that it concerns, and then the cautions."""
        keys: dict[str, list[str]] = {}
        notes = [(key, note) for key, pair in self.items() for note in pair.notes]
        for (a, b), note in notes + [(key, f"No joint density: {why}.") for key, why in self.skipped.items()]:
            keys.setdefault(note, []).append(f"({a}, {b})")
        return [
            *(f"{listing(own)}: {note}" for note, own in keys.items()),
            *filter(None, [self.marginals.source]),
            *(f"Caution: {own}" for own in self.cautions),
        ]

    def to_xarray(self, points: int = GRID_POINTS) -> "xr.Dataset":
        """Return the densities on rectangular grids.

        Parameters
        ----------
        points : int
            Along each axis. Raise it for a thin ridge.

        Returns
        -------
        Dataset
            `density` and `stderr` have the dims (pair, x_point, y_point), at the coordinates `x` and `y`. The
            coordinates `x_label`, `y_label`, `method`, `reliable` and `notes` describe each pair.

        Examples
        --------
        >>> x = np.random.default_rng(0).normal(size=(4, 1000, 2))
        >>> joint = postmarg.pairs({"x": x}, gradients={"x": -x})
        >>> joint.to_xarray(50)["density"].shape
        (1, 50, 50)
        """
        import xarray as xr

        grids = {label: marginal.grid(points) for label, marginal in self.marginals.items()}
        found = [pair.quiet_pdf(grids[a][:, None], grids[b]) for (a, b), pair in self.items()]
        dims, shape = ("pair", "x_point", "y_point"), (len(self), points, points)
        data = {"density": [own.value for own in found], "stderr": [own.stderr for own in found]}
        coords: dict[str, Any] = {
            "method": ("pair", np.array([pair.method for pair in self.values()], dtype=str)),
            "reliable": ("pair", np.array([pair.reliable for pair in self.values()], dtype=bool)),
            "notes": ("pair", np.array([" ".join(pair.notes) for pair in self.values()], dtype=str)),
        }
        for side, name in enumerate("xy"):
            coords[f"{name}_label"] = ("pair", np.array([key[side] for key in self], dtype=str))
            coords[name] = (("pair", f"{name}_point"), np.reshape([grids[key[side]] for key in self], shape[:2]))
        attributes = {"cautions": " ".join(self.cautions)} if self.cautions else {}
        return xr.Dataset({name: (dims, np.reshape(own, shape)) for name, own in data.items()}, coords, attributes)

    def save(self, path: "str | os.PathLike[str]") -> None:
        """Write the result.

        Parameters
        ----------
        path : str or path
            A .nc file holds everything, and `postmarg.load` reopens it. A .csv file holds the grids of `to_xarray`.

        Examples
        --------
        >>> x = np.random.default_rng(0).normal(size=(4, 1000, 2))
        >>> joint = postmarg.pairs({"x": x}, gradients={"x": -x})
        >>> joint.save("joint.nc")
        """
        from postmarg.posterior.marginal.saving import save_pairs

        save_pairs(self, path)

    def plot(
        self,
        compare: str | None = None,
        *,
        var_names: str | Sequence[str] | None = None,
        levels: Sequence[float] = (0.68, 0.95),
        ref_val: float | Mapping[str, float] | Sequence[float | None] | None = None,
        labels: Mapping[str, str] | Sequence[str] | None = None,
        limits: Mapping[str, tuple[float, float]] | Sequence[tuple[float, float]] | None = None,
        prob: float = 0.95,
        ax: Any = None,
        figsize: tuple[float, float] | None = None,
        titles: bool | float = False,
        log: bool | str | Sequence[str] | Mapping[str, bool] | None = False,
        remarks: bool = True,
    ) -> Array:
        """Draw the corner plot: the marginals on the diagonal, and highest-density regions below it.

        Parameters
        ----------
        compare, var_names, levels, ref_val, labels, limits, prob, ax, figsize, titles, log, remarks
            As in `postmarg.plot_corner`, which also overlays several results.

        Returns
        -------
        ndarray of Axes
            Square, with None above the diagonal.

        Examples
        --------
        >>> x = np.random.default_rng(0).normal(size=(4, 1000, 2))
        >>> joint = postmarg.pairs({"x": x}, gradients={"x": -x})
        >>> joint.plot(compare="kde").shape
        (2, 2)
        """
        from postmarg.plots.corner import plot_corner

        options: dict[str, Any] = {"ref_val": ref_val, "labels": labels, "limits": limits, "ax": ax, "figsize": figsize}
        options |= {"titles": titles, "log": log, "remarks": remarks}
        return plot_corner(self, compare, var_names=var_names, levels=levels, prob=prob, **options)
