"""Factorisations of symmetric positive definite matrices with a known pattern, all in plain JAX."""
