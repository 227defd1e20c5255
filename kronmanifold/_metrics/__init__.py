"""The metrics of `KroneckerSPD`, with a file for each."""
