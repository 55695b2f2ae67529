"""A joint nll of any structure. The `model` has its `data` and nll `traced` to a `joint` function. A `survey`
finds the Hessian's `structure` by `detection`; `kernels` find the mode by `newton`, as an `objective` for the
search. `diagnosis` explains a failed start, and `problem` serves inference.
"""
