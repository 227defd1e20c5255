"""Models of the mean, one file for each."""
