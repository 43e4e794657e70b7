"""What fixed and compound sums share, from the keywords of a call to its results."""
