"""A joint nll of any structure. The `model` has its `data` and nll `traced` to a `joint` function, and gives
the search an `objective`. That is a sum of terms if it can be. For XLA, a `survey` finds the Hessian's
structure by `detection`, and `kernels` find the mode by `newton`. `diagnosis` explains a failed start, and
`problem` serves inference.
"""
