"""Optimizers, with a file for each."""
