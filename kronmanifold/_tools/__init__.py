"""The calls beside `fit` and `mle`. Each is loaded on first use."""
