"""The metrics on one factor, one file for each."""
