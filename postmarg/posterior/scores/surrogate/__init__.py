"""A surrogate fitted to the stored log density, and the functions that give the stored columns."""
