"""Observations and what names them, before any model.

Here are the reading of files, labels and their alignment, covariates and designs, the positions of
levels, and the blocks in which an array is read from memory, from disk or on Dask.
"""
