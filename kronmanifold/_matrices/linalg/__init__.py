"""Products along the axes of an array, and small dense matrices. No statistics."""
