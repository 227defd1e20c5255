"""Matrices, with no data and no model.

`linalg` has the products along an array's axes. `factors` has the forms of one mode's matrix, and
`covariances` those of a whole array's. `structures` has the sets to which a factor may be confined,
and `distributions` the distributions of arrays and covariances.
"""
