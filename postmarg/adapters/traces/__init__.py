"""Labelled draws, whatever their source, and their way to the unconstrained scale."""
