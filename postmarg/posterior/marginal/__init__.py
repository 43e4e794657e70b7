"""From the draws of a call to its marginals, and what the user gets back."""
