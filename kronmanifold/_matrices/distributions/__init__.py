"""Probability laws of arrays, covariances and correlations."""
