"""Sums whose laws are known."""
