"""The stochastic regional model: transmission, mobility, detection and hospital care."""
