"""Distributions of arrays, covariances and correlations."""
