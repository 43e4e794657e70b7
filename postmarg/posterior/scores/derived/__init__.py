"""Quantities that are functions of the coordinates: how they depend on them, and their score samples."""
