"""Ensemble and particle filters with adaptive tempering, in JAX."""
