"""Rates from cumulative counts. `rows` prepares them for the `model`, and `fitting` fits it."""
