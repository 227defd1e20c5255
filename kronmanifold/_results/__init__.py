"""The posterior, its intervals, effects and predictions, and its saved file."""
