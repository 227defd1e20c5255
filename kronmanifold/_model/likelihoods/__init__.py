"""The scatter matrix that the data are expected to have, given the current fit."""
