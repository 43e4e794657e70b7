"""The formats on disk. To add one, write its two functions in `formats`, and give it a row here."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from postmarg.adapters.files import stan, trees
from postmarg.adapters.formats import (
    anesthetic,
    bilby,
    cobaya,
    coda,
    cosmosis,
    emcee,
    getdist,
    montepython,
    phylogenetic,
    polychord,
    tabular,
    ultranest,
)
from postmarg.adapters.traces.trace import Trace


@dataclass(frozen=True)
class Format:
    """A way in which draws are stored.

    Attributes
    ----------
    root_of : callable
        Given a file, a folder or a name that is neither, it returns the run that this belongs to, or None.
    read : callable
        Given that root, and any of its files that were named, it returns the draws.
    shares_a_root : bool
        Whether the files of one run have the same root, so that different roots are different runs.
    """

    name: str
    root_of: Callable[[Path], Path | None]
    read: Callable[[Path, Sequence[Path]], Trace]
    shares_a_root: bool = False


TREE = Format("netCDF or Zarr", trees.root_of, lambda root, given: trees.read(root, "posterior", False))
TABLE = Format("CSV or Parquet", tabular.root_of, tabular.read)

# The first that knows a path reads it. Several samplers write GetDist's files too, so those come before it.
FORMATS = (
    Format("CosmoSIS", cosmosis.root_of, cosmosis.read),
    Format("Cobaya", cobaya.root_of, cobaya.read, shares_a_root=True),
    Format("MontePython", montepython.root_of, montepython.read, shares_a_root=True),
    Format("PolyChord", polychord.polychord_root, polychord.read_polychord, shares_a_root=True),
    Format("MultiNest", polychord.multinest_root, polychord.read_multinest, shares_a_root=True),
    Format("GetDist", getdist.root_of, getdist.read, shares_a_root=True),
    Format("UltraNest", ultranest.root_of, ultranest.read, shares_a_root=True),
    Format("CODA", coda.root_of, coda.read, shares_a_root=True),
    Format("MrBayes", phylogenetic.mrbayes_root, phylogenetic.read_mrbayes),
    Format("BEAST", phylogenetic.beast_root, phylogenetic.read_beast),
    Format("Stan", stan.root_of, stan.read),
    Format("bilby", bilby.root_of, bilby.read),
    Format("emcee", emcee.root_of, emcee.read),
    Format("anesthetic", anesthetic.root_of, anesthetic.read),
    TREE,
    TABLE,
)
