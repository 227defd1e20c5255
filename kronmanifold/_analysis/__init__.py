"""The calls that take data to an answer.

`fitting` has `fit`, `mle`, `gibbs` and the jackknife. `diagnosis` has `diagnose`, and `selection`
has `select`. `classification` has the mathematics of `KroneckerDiscriminant`.
"""
