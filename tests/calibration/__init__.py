"""Coverage and error rates over repeated simulations. Tests run a few, and benchmarks many."""
