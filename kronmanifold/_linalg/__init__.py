"""Mode products, factors, Kronecker matrices and their distributions."""
