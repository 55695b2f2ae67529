"""The outer search, in NumPy, over many independent problems at once.

`descent` goes downhill, with the linear algebra in `steps`. Where it stops, `examination` asks the likelihood
itself whether that is an optimum, by the walks in `probes`. `optimum` alternates the two, and `verdict` puts
the outcome into words and standard errors.
"""
