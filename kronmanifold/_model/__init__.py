"""The checked dataset, the mean, tails, missing values and noise, and their fit by EM or L-BFGS."""
