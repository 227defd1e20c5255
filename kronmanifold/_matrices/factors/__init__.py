"""Representations of one mode's covariance matrix, one file for each."""
