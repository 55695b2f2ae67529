"""Forecasts of weekly totals. The `pooled` regression, fitted by `regression`, is one member of the
`ensemble`, and the renewal model is the other. `quantiles` has their scores and sample paths.
"""
