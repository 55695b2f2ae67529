"""Deterministic scenarios: what happens, what matters most, and what is enough."""

from jaxepi.analyses.scenario.study import scenario

__all__ = ["scenario"]
