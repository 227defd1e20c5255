"""pymanopt's view of a bound."""
