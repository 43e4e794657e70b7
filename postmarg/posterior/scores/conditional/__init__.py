"""Conditional Monte Carlo: the law of a quantity along one coordinate, given the rest of each draw."""
