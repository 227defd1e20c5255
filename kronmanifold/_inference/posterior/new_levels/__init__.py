"""Prediction at levels that were not fitted, such as a new station or tomorrow."""
