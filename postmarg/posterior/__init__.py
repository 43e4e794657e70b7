"""Draws in, marginals out. Nothing here knows which sampler ran."""
