"""The rules of the inner search for the random effects' mode, for each engine that has one."""

MOST_ITERATIONS = 200
MOST_DAMPING = 1e12
# The step that meets this test is still taken, which squares the error.
DECREMENT = 1e-9
# Below this the quadratic model is more exact than a difference of two rounded values.
TRUSTED_DECREMENT = 1e-5
# Rounding can leave a singular Hessian barely positive; its inverse, at unit diagonal, is then this large.
SINGULAR = 1e14
