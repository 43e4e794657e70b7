"""The law of one term, from a SciPy distribution."""
