"""The penalised log-spline, and the choice of the scale on which it is fitted."""
