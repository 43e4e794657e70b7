"""The draws of one quantity, sorted once and reduced to small tables of sums; and regression on such sums."""
