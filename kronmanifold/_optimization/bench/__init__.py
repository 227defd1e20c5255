"""Racing optimizers, and checking and analysing problems."""
