"""From a bound to its optimum, and from that to a posterior.

`solving` has the one loop, with the sweeps and the rounds of EM that it runs. `posterior` has the
result, its queries and its file, and `effects` the fitted mean with its standard errors.
"""
