"""The Laplace approximation for any joint negative log likelihood."""
