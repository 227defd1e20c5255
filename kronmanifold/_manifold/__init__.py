"""`KroneckerSPD`, the pymanopt manifold of Kronecker products.

A manifold is a list of parts, one for each factor, and `metrics` has a file for each metric.
"""
