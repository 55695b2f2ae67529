"""Rt and deaths per case, by two methods under the same `settings`. `smooth` fits the state-space `model` to
counts and their `exposure`, alone or by `pooling`, and makes a `forecast`; `cori` pools a window of
days.
"""
