"""Deterministic methods for independent terms and compound sums, by inverting their transform."""
