"""`integrate` takes `runge_kutta` steps with error control, `outcomes` reads them, and `adjoint`
differentiates them. `fixed_steps` is the same for optimisers, `one_by_one` for stiff and large models, and
`reproduction` gives R0 and Rt.
"""
