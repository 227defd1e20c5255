"""Linear algebra on factors and multiway arrays. No statistics."""
