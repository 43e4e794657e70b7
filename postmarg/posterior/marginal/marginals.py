"""The marginals of one call."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from postmarg.core.errors import InputError, UnknownNameError, listing, unknown_name, warn
from postmarg.posterior.inputs.selection import Selection, narrowed
from postmarg.posterior.marginal import notebook
from postmarg.posterior.marginal.marginal import GRID_POINTS, Marginal
from postmarg.posterior.marginal.paper import PaperTables

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

ROW = "row"  # the dimension of predictions that runs over their data
FIELDS = ("x", "density", "stderr")


def _unused(name: str, taken: set[str]) -> str:
    """Add underscores to a name until none of the user's has it, and take it."""
    while name in taken:
        name += "_"
    taken.add(name)
    return name


@dataclass(frozen=True, eq=False, repr=False)
class Marginals(PaperTables, Mapping[str, Marginal]):
    """A mapping from ArviZ's labels, such as "tau" or "beta[bmi]", to marginals.

    Attributes
    ----------
    skipped : mapping
        The labels that have no density, each with the reason, such as discrete, constant, or the weights.
    cautions : tuple of str
        Reasons for care that concern the run as a whole, such as a few divergences. They flag no marginal.
    workers : int
        The processes that `summary` may use.
    source : str
        For files and samplers' objects, what was read: the format, the chains, the weights and any burn-in.
    stuck : tuple of str
        The skipped labels that take so few values that their sampler may be stuck.
    data : DataFrame or None
        For `predictions`, the rows at which they were made.
    """

    marginals: Mapping[str, Marginal]
    skipped: Mapping[str, str]
    selections: tuple[Selection, ...]
    cautions: tuple[str, ...] = ()
    workers: int = 1
    source: str = ""
    stuck: tuple[str, ...] = ()
    data: Any = None

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __getitem__(self, label: str) -> Marginal:
        if label in self.marginals:
            return self.marginals[label]
        if label in self.skipped:
            raise UnknownNameError(f"{label!r} has no density because it is {self.skipped[label]}. Tabulate its draws.")
        raise unknown_name(label, self.marginals, "marginal")

    def __contains__(self, label: object) -> bool:
        return label in self.marginals

    def __iter__(self) -> Iterator[str]:
        return iter(self.marginals)

    def __len__(self) -> int:
        return len(self.marginals)

    def __repr__(self) -> str:
        unreliable = [label for label, marginal in self.items() if not marginal.reliable]
        parts = [f"Marginals of {listing(self) or 'nothing'}"]
        if unreliable:
            parts.append(f"unreliable: {listing(unreliable)}")
        if self.skipped:
            parts.append(f"no density: {listing(f'{k} ({why})' for k, why in self.skipped.items())}")
        if self.cautions:
            parts.append(f"{len(self.cautions)} caution(s)")
        return f"<{'; '.join(parts)}>"

    def _repr_html_(self) -> str:
        """Show the first rows of the summary, and the reasons for the flags of the rest."""
        from postmarg.posterior.marginal.summary import Questions, summarise

        shown, rest = list(self)[: notebook.MOST_ROWS], list(self)[notebook.MOST_ROWS :]
        table = summarise({label: self[label] for label in shown}, Questions(), self.cautions, source=self.source)
        flagged = {label: self[label].notes for label in rest if not self[label].reliable}
        skipped = {label: [f"No density: {reason}."] for label, reason in self.skipped.items()}
        more = notebook.paragraphs([f"summary() has {len(rest):,} more rows."] if rest else [])
        return notebook.whole(table._repr_html_(), more, notebook.remarks({**flagged, **skipped}, flagged))

    def sel(
        self,
        var_names: str | Sequence[str] | None = None,
        coords: Mapping[str, Any] | None = None,
        filter_vars: str | None = None,
    ) -> "Marginals":
        """Return some of the marginals as a smaller result. Nothing is estimated again.

        Parameters
        ----------
        var_names, coords, filter_vars : optional
            Select variables and elements, as in ArviZ. `var_names` may also hold labels.

        Returns
        -------
        Marginals

        Examples
        --------
        >>> x = np.random.default_rng(0).normal(size=(4, 1000, 3))
        >>> list(postmarg.marginals({"x": x}, gradients={"x": -x}).sel("x", coords={"x_dim_0": [2, 0]}))
        ['x[2]', 'x[0]']
        """
        first, names = self.selections[0], [var_names] if isinstance(var_names, str) else var_names
        if names and not coords and list(first.coords) == [ROW] and set(names) <= set(first.labels):
            # Predictions stay rows of their data.
            var_names, coords = first.name, {ROW: first.coords[ROW][[first.labels.index(name) for name in names]]}
        selections = tuple(narrowed(self.selections, var_names, filter_vars, coords))
        if not (labels := dict.fromkeys(label for own in selections for label in own.labels)):
            raise InputError(f"var_names={var_names!r} and coords select nothing. Widen the selection.")
        return replace(
            self,
            marginals={label: self.marginals[label] for label in labels if label in self.marginals},
            skipped={label: self.skipped[label] for label in labels if label in self.skipped},
            selections=selections,
            stuck=tuple(label for label in self.stuck if label in labels),
            data=None
            if self.data is None or ROW not in selections[0].coords
            else self.data.loc[selections[0].coords[ROW]],
        )

    def to_xarray(self, points: int = GRID_POINTS) -> "xr.Dataset":
        """Return grids, densities and errors, with the trace's dims and coords.

        Each variable has dims "field", then its own, and then "point". The fields are "x", "density"
        and "stderr". Its coordinates `<name>_method`, `<name>_reliable` and `<name>_notes` describe
        each element. An element without a density is NaN. A name that is taken gets an underscore.

        Parameters
        ----------
        points : int
            In each grid.

        Returns
        -------
        Dataset

        Examples
        --------
        >>> x = np.random.default_rng(0).normal(size=(4, 1000, 2))
        >>> result = postmarg.marginals({"x": x}, gradients={"x": -x})
        >>> result.to_xarray(100)["x"].sel(field="density").shape
        (2, 100)
        """
        import xarray as xr

        data: dict[str, Any] = {}
        taken = {name for selection in self.selections for name in (selection.name, *selection.coords)}
        field, point = _unused("field", taken), _unused("point", taken)
        coords: dict[str, Any] = {field: list(FIELDS)}
        for selection in self.selections:
            members = [self.marginals.get(label) for label in selection.labels]
            if not any(members):
                continue
            dims, shape = tuple(selection.coords), tuple(map(len, selection.coords.values()))
            table = np.full((len(FIELDS), len(members), points), np.nan)
            for index, marginal in enumerate(members):
                if marginal:
                    table[:, index] = marginal.table(points)
            data[selection.name] = ((field, *dims, point), table.reshape(len(FIELDS), *shape, points))
            coords.update(selection.coords)
            facts: dict[str, list[Any]] = {
                "method": [m.method if m else "none" for m in members],
                "reliable": [m.reliable if m else False for m in members],
                "notes": [
                    " ".join(m.notes) if m else self.skipped[label]
                    for m, label in zip(members, selection.labels, strict=True)
                ],
            }
            for fact, column in facts.items():
                coords[_unused(f"{selection.name}_{fact}", taken)] = (dims, np.reshape(column, shape))
        return xr.Dataset(data, coords, {"cautions": " ".join(self.cautions)} if self.cautions else {})

    def summary(
        self,
        prob: float | None = None,
        ref_val: float | None = None,
        *,
        ci_kind: str = "hdi",
        rope: Any = None,
        diagnostics: bool = False,
    ) -> "pd.DataFrame":
        """Return a row per marginal: mode, median, interval, mean and sd, each with its error in a `_se` column.

        The HDI's columns are its outer ends, and `hdi_pieces` says if there are gaps between them. For an
        angle they are the ends of an arc, so the lower exceeds the upper if it crosses the seam. `prob`
        defaults to ArviZ's "stats.ci_prob". With `ref_val`, the probability of exceeding it is added.
        `kde_gain` estimates the KDE's squared error over ours, and `equivalent_draws` the independent draws that
        would give as precise a mean. A moment that may not exist is False in `mean_reliable` or `sd_reliable`,
        and is shown with "(?)", as is a probability that is extrapolated. `attrs["notes"]` holds the notes by label,
        and `attrs["cautions"]` the cautions, which are shown under the table.

        Parameters
        ----------
        prob : float, optional
            The probability of the interval. By default it is ArviZ's "stats.ci_prob".
        ref_val : float, optional
            Also give the probability of exceeding this value.
        ci_kind : {"hdi", "eti"}
            The highest-density interval, or the equal-tailed one.
        rope : (float, float) or dict, optional
            A region of practical equivalence, for all or by label. `p_in_rope` is its probability.
        diagnostics : bool
            Add ArviZ's `ess_bulk`, `ess_tail` and `r_hat`.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> x = np.random.default_rng(0).normal(size=(4, 1000, 2))
        >>> result = postmarg.marginals({"x": x}, gradients={"x": -x})
        >>> result.summary()["sd"].round(3).tolist()
        [1.0, 1.0]
        """
        from postmarg.posterior.marginal.summary import Questions, summarise

        table = summarise(
            self, Questions(prob, ref_val, ci_kind, rope, diagnostics), self.cautions, self.workers, self.source
        )
        doubted = [
            label
            for label, row in zip(self, table.get("reliable", ()), strict=True)
            if self[label].reliable and not row
        ]
        if doubted:
            warn(f"Partly unreliable: {listing(doubted)}. {doubted[0]}: {table.attrs['notes'][doubted[0]][0]}")
        return table

    def report(
        self,
        prob: float | None = None,
        ref_val: float | None = None,
        *,
        ci_kind: str = "hdi",
        rope: Any = None,
        diagnostics: bool = False,
    ) -> str:
        """Return the whole summary as text, with the notes and the skipped variables below it.

        Parameters
        ----------
        prob : float, optional
            The probability of the interval. By default it is ArviZ's "stats.ci_prob".
        ref_val : float, optional
            Also give the probability of exceeding this value.
        ci_kind : {"hdi", "eti"}
            The highest-density interval, or the equal-tailed one.
        rope : (float, float) or dict, optional
            A region of practical equivalence, for all or by label. `p_in_rope` is its probability.
        diagnostics : bool
            Add ArviZ's `ess_bulk`, `ess_tail` and `r_hat`.

        Returns
        -------
        str

        Examples
        --------
        >>> x = np.random.default_rng(0).normal(size=(4, 1000, 2))
        >>> result = postmarg.marginals({"x": x}, gradients={"x": -x})
        >>> "x[1]" in result.report()
        True
        """
        from postmarg.posterior.marginal.summary import Questions, summarise

        table = summarise(
            self, Questions(prob, ref_val, ci_kind, rope, diagnostics), self.cautions, self.workers, self.source
        )
        labels: dict[str, list[str]] = {}
        for label, notes in table.attrs["notes"].items():
            for note in notes:
                labels.setdefault(note, []).append(label)
        for label, reason in self.skipped.items():
            if not label.endswith("__"):  # Stan's mark of the sampler's own columns, which nobody expects here
                labels.setdefault(f"No density: {reason}.", []).append(label)
        remarks = [f"{listing(names)}: {note}" for note, names in labels.items()]
        return "\n".join([table.as_text(reasons=False), "", *remarks]) if remarks else table.as_text()

    def to_arviz(self) -> "xr.Dataset":
        """Return the curves in the layout of ArviZ 1's KDE, for ``az.plot_dist(idata, stats={"dist": curves})``.

        ArviZ draws only what the trace holds, so the curves of contrasts and of derived quantities are coordinates.

        Returns
        -------
        Dataset

        Examples
        --------
        >>> x = np.random.default_rng(0).normal(size=(4, 1000, 2))
        >>> result = postmarg.marginals({"x": x}, gradients={"x": -x})
        >>> result.to_arviz()["x"].dims
        ('plot_axis', 'x_dim_0', 'kde_dim')
        """
        if not self:
            raise InputError("There is no density to export: every selected variable is discrete or constant.")
        curves = self.to_xarray().reset_coords(drop=True)
        field, *_, point = next(iter(curves.data_vars.values())).dims
        curves = curves.isel({field: [0, 1]}).rename({field: "plot_axis", point: "kde_dim"})
        for array in curves.data_vars.values():
            array.attrs["kind"] = "kde"
        added = [own.name for own in self.selections if own.is_added and own.name in curves]
        return curves.assign_coords(plot_axis=["x", "y"]).set_coords(added if len(added) < len(curves) else [])

    def save(self, path: "str | os.PathLike[str]") -> None:
        """Write a .nc file, which `postmarg.load` reopens whole, or the curves as .csv or .json.

        Parameters
        ----------
        path : str or path
            Its suffix names the format. The file is written whole or not at all.

        Examples
        --------
        >>> x = np.random.default_rng(0).normal(size=(4, 1000, 2))
        >>> result = postmarg.marginals({"x": x}, gradients={"x": -x})
        >>> result.save("result.nc")
        """
        from postmarg.posterior.marginal.saving import save

        save(self, path)

    def plot(
        self,
        compare: str | None = None,
        *,
        hdi: bool | float = False,
        ref_val: float | Mapping[str, float] | None = None,
        difference: bool = False,
        ax: Any = None,
        prob: float = 0.95,
        figsize: tuple[float, float] | None = None,
        log: bool | str | Sequence[str] | Mapping[str, bool] | None = None,
    ) -> Any:
        """Draw each marginal with its pointwise error band.

        Parameters
        ----------
        compare : {"kde", None}
            Also draw ArviZ's KDE of the same draws.
        hdi : bool or float
            Shade the highest-density region, of this probability or of ArviZ's default.
        ref_val : float or dict, optional
            Mark a value, for all marginals or by variable or label, with the probability on either side.
        difference : bool
            Draw the KDE minus the estimate instead, against the band. Where the KDE leaves the band, it is wrong.
        ax : Axes or array of Axes, optional
            At least one per marginal. By default a new figure is made.
        prob : float
            The confidence level of the band.
        figsize : (float, float), optional
            The size of a new figure, in inches.
        log : bool, names or dict, optional
            Use a logarithmic axis, which shows the density of log₁₀ x. By default a positive quantity gets one if its
            central 80% spans two decades. True means every positive one, and a dict decides by label or variable.

        Returns
        -------
        ndarray of Axes
            One per marginal, flat.

        Examples
        --------
        >>> x = np.random.default_rng(0).normal(size=(4, 1000, 2))
        >>> result = postmarg.marginals({"x": x}, gradients={"x": -x})
        >>> len(result.plot(compare="kde", hdi=True, ref_val=0))
        2
        """
        from postmarg.plots.marginals import plot_marginals

        return plot_marginals(
            self, compare, hdi=hdi, ref_val=ref_val, difference=difference, ax=ax, prob=prob, figsize=figsize, log=log
        )

    def plot_ribbon(
        self,
        x: str,
        by: str | Sequence[str] | None = None,
        *,
        prob: float | None = None,
        ci_kind: str = "eti",
        ax: Any = None,
        figsize: tuple[float, float] | None = None,
    ) -> Any:
        """Draw the result of `predictions` along a predictor: the median, in a ribbon of the credible interval.

        Parameters
        ----------
        x : str
            A column of the data. One that holds no numbers gets an interval for each of its levels.
        by : str or list of str, optional
            The columns that get a curve for each of their values. By default they are found.
        prob : float, optional
            The probability of the interval. By default it is ArviZ's "stats.ci_prob".
        ci_kind : {"eti", "hdi"}
            The equal-tailed interval, or the highest-density one.
        ax : Axes, optional
            By default a new figure is made.
        figsize : (float, float), optional
            The size of a new figure, in inches.

        Returns
        -------
        Axes

        Examples
        --------
        >>> fitted = postmarg.predictions(trace, model=model, data=grid)  # doctest: +SKIP
        >>> fitted.plot_ribbon("age", by="arm")  # doctest: +SKIP
        """
        import pandas as pd

        from postmarg.plots.ribbon import plot_ribbon

        if self.data is None:
            raise InputError("plot_ribbon draws the result of postmarg.predictions. For any other, use plot_forest.")
        # A categorical response has a marginal for each row and category, and a curve for each of those.
        places = pd.MultiIndex.from_product(
            list(self.selections[0].coords.values()), names=list(self.selections[0].coords)
        )
        levels = {str(dim).removesuffix("_dim"): places.get_level_values(dim) for dim in places.names if dim != ROW}
        data = self.data.loc[places.get_level_values(ROW)].assign(**levels)
        by = by and [*([by] if isinstance(by, str) else by), *levels]
        marginals = [self.marginals.get(label) for label in self.selections[0].labels]
        return plot_ribbon(data, marginals, x, by, prob, ci_kind, ax, figsize)
