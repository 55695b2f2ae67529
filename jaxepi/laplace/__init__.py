"""Maximum likelihood with random effects integrated out by the Laplace approximation."""
