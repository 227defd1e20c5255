"""The one loop, and the iterations that it runs."""
