"""Compartment models. A `model` (or one of the `library`) is made of `formula`s, which `equations` evaluates
under a `schedule`. `batches` `checks` scenarios and hands them to the `solver`. `likelihood`, `inverse`,
`weekly_control` and `sobol` answer questions of it. It may have `groups`, run at random (`stochastic`), or
`drift`.
"""

from jaxepi.runtime import on_first_use

__getattr__ = on_first_use(__name__, {"CompartmentModel": "model"})  # Pickles of 1.0.0 look for it here.
