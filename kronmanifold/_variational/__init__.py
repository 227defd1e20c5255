"""Priors, the bound of each family, the problem and the posterior."""
