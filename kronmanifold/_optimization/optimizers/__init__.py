"""Optimizers, and the recording of any optimizer."""
