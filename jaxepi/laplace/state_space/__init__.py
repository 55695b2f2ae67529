"""A recursion through time. The `model` has its `data` and step `traced`, and `checks` them. `estimate` gives
each group of series an `objective`, whose `kernels` loop a `chunk` through each `stage`, by `newton`.
`series` is the same under JAX's transformations, and `problem` serves inference.
"""
