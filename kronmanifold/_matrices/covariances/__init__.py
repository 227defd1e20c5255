"""Covariances of whole arrays, built from factors and never formed."""
