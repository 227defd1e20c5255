"""Whether a model fits, and which fits best."""
