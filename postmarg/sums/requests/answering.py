"""What a `Sum` and a `Compound` share: answers at points, and their logarithms."""

from abc import ABC, abstractmethod
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from postmarg.core.estimate import Estimate, check_points
from postmarg.core.types import Array
from postmarg.sums.requests.options import Keywords, Options, answer
from postmarg.sums.requests.results import Results, distinct
from postmarg.sums.requests.simulation import Kind, Request

NEAR_UNDERFLOW = 1e-250  # below it, errors that count as none elsewhere begin to matter


class Answering(ABC):
    """A sum that answers requests."""

    _refused = ""  # a keyword that belongs to the other kind of sum
    _says_which = True  # whether the notes name the method that "auto" chose at each point

    @abstractmethod
    def _results(
        self, kind: Kind, points: Array, options: Options, side: bool | None = None
    ) -> tuple[Request, Results]:
        """Answer at increasing points. The request names each tail: the smaller, or the `side` asked for."""

    @abstractmethod
    def _far(self, request: Request, options: Options) -> Results:
        """Return the logarithms of answers that may underflow."""

    @abstractmethod
    def _refuse_if_discrete(self) -> None: ...

    def logpdf(self, x: ArrayLike, **keywords: Unpack[Keywords]) -> Estimate:
        """Estimate the logarithm of `pdf`, past underflow too.

        Parameters
        ----------
        x : array_like
            Any points.
        **keywords
            Such as `method`, `rel_error` and `rng`: see `sums.Keywords`.

        Returns
        -------
        Estimate
            Shaped like the argument.

        Examples
        --------
        >>> print(np.round(sums.Sum([stats.expon()] * 3).logpdf(1000).value, 2))
        -986.88
        """
        self._refuse_if_discrete()
        return self._log_at("pdf", x, None, keywords)

    def logcdf(self, x: ArrayLike, **keywords: Unpack[Keywords]) -> Estimate:
        """Estimate log P(S ≤ x), past underflow too.

        Parameters
        ----------
        x : array_like
            Any points.
        **keywords
            Such as `method`, `rel_error` and `rng`: see `sums.Keywords`.

        Returns
        -------
        Estimate
            Shaped like the argument.

        Examples
        --------
        >>> print(np.round(sums.Sum([stats.norm()] * 4).logcdf(-100).value, 2))
        -1254.83
        """
        return self._log_at("tail", x, False, keywords)

    def logsf(self, x: ArrayLike, **keywords: Unpack[Keywords]) -> Estimate:
        """Estimate log P(S > x), past underflow too.

        Parameters
        ----------
        x : array_like
            Any points.
        **keywords
            Such as `method`, `rel_error` and `rng`: see `sums.Keywords`.

        Returns
        -------
        Estimate
            Shaped like the argument.

        Examples
        --------
        >>> print(np.round(sums.Sum([stats.expon()] * 3).logsf(1000).value, 2))
        -986.88
        """
        return self._log_at("tail", x, True, keywords)

    def _at(self, kind: Kind, x: ArrayLike, upper: bool | None, keywords: Keywords) -> Estimate:
        points, order = distinct(check_points(x))

        def compute(options: Options) -> Estimate:
            request, results = self._results(kind, points, options, upper)
            if upper is not None:
                results.complement(request.upper != upper)
            return results.estimate(order, say_which=self._says_which and options.is_auto)

        return answer(compute, keywords, self._refused)

    def _log_at(self, kind: Kind, x: ArrayLike, upper: bool | None, keywords: Keywords) -> Estimate:
        points, order = distinct(check_points(x))

        def compute(options: Options) -> Estimate:
            request, results = self._results(kind, points, options)
            small, is_other = results.value.copy(), request.upper != upper if upper is not None else points != points
            chosen = np.where(is_other, 1 - small, small)
            results.value = np.where(is_other, np.log1p(-small) + 0.0, np.log(small))
            results.stderr = np.where(results.stderr > 0, results.stderr / chosen, 0)
            is_small = ~is_other & ((small < NEAR_UNDERFLOW) | (results.doubts != ""))
            if len(far := np.flatnonzero(is_small & np.isfinite(points))):
                found = self._far(request.take(far), options)
                is_taken = (found.doubts == "") | (small[far] < NEAR_UNDERFLOW**1.1)
                is_taken &= options.is_auto | (small[far] < NEAR_UNDERFLOW)
                results.adopt(far[is_taken], found.ordered(is_taken))
            return results.estimate(order, say_which=self._says_which and options.is_auto)

        return answer(compute, keywords, self._refused)
