"""Sources of the contractions through which every bound reads its data."""
