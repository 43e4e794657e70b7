"""A fixed number of terms: the choice of a method, and those that need no simulation."""
