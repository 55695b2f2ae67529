"""`jaxepi.simulate` and `jaxepi.calibrate`. A `study` is read from `files`: its `regions`, `mobility`, `care`
and `unknowns`. `runs` and `stages` simulate it, and `summaries` and `posterior_tables` make the result.
"""
