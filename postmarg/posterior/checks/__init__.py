"""Checks of the draws, of the gradients, and of a finished curve against the draws."""
