"""The result of a fit: its queries, its summary and its file."""
