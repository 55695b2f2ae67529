"""`jaxepi.scenario`. `scenarios` reads the values. Then come, if asked for, `fitting` to `observations`, a
`sweep`, `uncertainty`, and the `least` or `weekly` change that meets a target. `result_tables` lays out the
runs.
"""
