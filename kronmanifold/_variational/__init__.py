"""The ELBO of the joint and mean-field families, and its derivatives."""
