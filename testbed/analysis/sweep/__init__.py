"""A grid of scenarios, evaluated point by point."""
