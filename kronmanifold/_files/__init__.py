"""Readers of tables and array files."""
