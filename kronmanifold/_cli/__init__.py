"""The `kronmanifold` command.

`main` parses the arguments, and `fit` carries them out. The results become `tables` and a `report`,
which go into a `folder`. `wording` restates the library's remedies as flags.
"""
