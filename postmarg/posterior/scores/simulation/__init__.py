"""A sample of the surrogate: where it may go, how it is drawn, and its score samples."""
