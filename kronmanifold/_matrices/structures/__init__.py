"""The sets of matrices to which a factor may be confined, one file for each."""
