"""What is assumed of the data, and the bound that follows from it.

`dataset` checks observations against a model, and finds their rank and a pilot estimate. `means`,
`tails` and `families` have a file for each kind. `likelihoods` gives the scatter matrix that the
data are expected to have, for which `gaps` conditions on the observed cells. A bound reads any such
matrix through `scatter`.
"""
