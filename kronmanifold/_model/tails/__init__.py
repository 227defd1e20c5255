"""The laws of an observation's distance from its mean, one file for each."""
