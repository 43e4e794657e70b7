"""From tables to a curve and its errors: the scale, the log-spline, its correction, and the moments."""
