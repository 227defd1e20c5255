"""From observations to a checked dataset: its flat levels, rank, pilot estimate and pitfalls."""
