"""The `kronmanifold` command."""
