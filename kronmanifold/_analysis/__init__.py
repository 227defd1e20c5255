"""The calls that take data to an answer.

`fitting` has `fit`, `mle`, `gibbs` and the jackknife. `diagnosis` has `diagnose`, `selection` has
`select`, and `groups` has `compare_groups`. `classification` has the mathematics of
`KroneckerDiscriminant`.
"""
