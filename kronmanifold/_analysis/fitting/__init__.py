"""The calls that put a problem and an optimizer together."""
