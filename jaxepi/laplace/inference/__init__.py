"""After a fit, from either engine's `problem`: `derived` values, a `profile`, `residuals` and `checks`."""
