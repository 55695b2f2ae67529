"""The Laplace approximation in time linear in the series, for models stated as one time step."""
