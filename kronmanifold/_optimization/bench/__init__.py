"""Benchmarks of optimizers and metrics, and checks of a problem's derivatives."""
