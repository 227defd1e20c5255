"""The fitted mean: its contrasts, their standard errors and their degrees of freedom."""
