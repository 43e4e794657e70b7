"""Figures. They draw what the estimators computed, and compute nothing themselves."""
