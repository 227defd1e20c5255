"""The manifold and its metrics, one file for each."""
