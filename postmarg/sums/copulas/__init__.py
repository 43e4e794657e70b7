"""Copulas. Every one works in logs, so that extreme parameters and 200 dimensions stay finite."""
