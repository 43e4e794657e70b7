"""The law of one term.

Normal, lognormal, Weibull and Pareto laws use their formulas. Any other continuous law is tabulated once.

1. Its density is integrated on panels, which are split until a polynomial fits to 1e-11.
2. The table is checked against the law's own cdf: at seven points for SciPy's families, and on every panel for any
   other law. Mass that the density does not explain is followed until a spike, a far mode or an atom shows.
3. What still disagrees becomes the table's precision, which enters every error. Over 1% is refused.
4. Quantiles are polynomials in the normal score, verified to 2e-10.

Beyond its table a tail is taken for a power law, which matters only to the moments of a very heavy one. A mixture keeps
a table for each component. A sum that is itself a term is tabulated from the transform: see `transform.term`.
"""
