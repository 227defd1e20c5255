"""pymanopt's view of the package.

`problems` puts a bound on a manifold, as `VariationalProblem`. `optimizers` has our own and runs
any other, and `bench` has `compare` and the checks of derivatives.
"""
