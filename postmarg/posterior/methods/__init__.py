"""The estimators of a marginal, a file for each `method=`."""
