"""The stochastic regional model. The `simulator` takes its `draws` for transmission, `movement` along
`routes` and the `hospital`, and `distance` compares a run with the counts.
"""
