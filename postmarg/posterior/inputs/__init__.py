"""Draws, and the quantities that are selected or derived from them."""
