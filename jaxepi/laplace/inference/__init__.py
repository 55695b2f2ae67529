"""What follows a fit, written once for both ways of stating a model."""
