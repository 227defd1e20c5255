"""The `kronmanifold` command.

`main` parses the arguments, `fit` and `demo` run the two commands, and the rest write the results.
"""
