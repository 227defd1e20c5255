"""What the data are expected to be, given the current fit.

A `Likelihood` says what is missing and conditions it on the rest. An `Expectation` is what a fit
made of each observation: the data as they are, or the result of an E-step.
"""
