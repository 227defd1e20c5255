"""From what a user passes in to a checked dataset: labels, moments, gaps and rank."""
