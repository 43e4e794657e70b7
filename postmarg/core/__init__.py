"""What posteriors and sums share. Imports no ArviZ, PyMC, xarray or Matplotlib."""
