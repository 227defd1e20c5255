"""A Kronecker product plus noise: its kinds, its bound, and the information on its factors."""
