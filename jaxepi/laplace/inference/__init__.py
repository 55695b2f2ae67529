"""After a fit, from either engine's `problem` and its `gaussian`: `derived` values, a `profile` (of a
function, once `reparametrised`), `residuals`, `importance` sampling and `checks`.
"""
