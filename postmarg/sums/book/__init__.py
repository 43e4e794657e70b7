"""Sums of many terms that are independent, or independent given a few common factors."""
