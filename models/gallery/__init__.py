"""Models as PyMC, Bambi and NumPyro users write them, on simulated data. None has an exact marginal."""
