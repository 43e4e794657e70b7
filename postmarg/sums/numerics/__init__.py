"""Arithmetic in logs, and streams of random numbers."""
