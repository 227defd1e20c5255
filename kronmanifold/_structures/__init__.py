"""The sets of matrices to which a factor may be confined, with a file for each."""
