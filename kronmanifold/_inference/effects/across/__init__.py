"""Effects across cells: their weights, the data that they need, and their joint covariance."""
