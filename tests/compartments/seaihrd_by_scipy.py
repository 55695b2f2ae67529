"""The SEAIHRD equations as their author prints them, solved by SciPy: the plain version to test against."""

from types import SimpleNamespace

import numpy as np
from scipy.integrate import solve_ivp

DEFAULTS = {"delta": 1, "p_c": 0.1, "p_ca": 0, "t2": 3.1, "H0": 1, "V": 0, "eta": 0.2, "alpha": 0.125}
DEFAULTS |= {"gamma": 0.1, "sigma": 1 / 3, "nu": 0.1, "p_a": 0.4, "p_h": 0.016, "m": 0.25}
DEFAULTS |= {"f_a": 0.75, "f_c": 0.1, "f_h": 0.05}
OUTCOMES = ["susceptible_percent", "dead_percent", "peak_hospital_per_million", "peak_day"]


def slope(_, y, p, beta):
    s, e, a, i1, i2, h, _, _ = y
    i = i1 + i2
    x = p.delta * (p.f_a * (1 - p.p_ca) * a + (1 - p.p_c) * i) + p.f_c * (p.p_c * i + p.p_ca * a) + p.f_h * h
    return [
        -beta * s * x,
        beta * s * x - p.eta * e,
        p.p_a * p.eta * e - p.alpha * a,
        (1 - p.p_a - p.p_h) * p.eta * e - p.gamma * i1,
        p.p_h * p.eta * e - p.sigma * i2,
        p.sigma * i2 - p.nu * h,
        p.alpha * a + p.gamma * i1 + (1 - p.m) * p.nu * h,
        p.m * p.nu * h,
    ]


def solve(values, changes=(), days=730, method="DOP853"):
    """Outcomes and daily states. `changes` are (day, values that hold from then on)."""
    values = DEFAULTS | values
    p = SimpleNamespace(**values)
    growth = np.log(2) / p.t2
    i2 = (growth + p.nu) / p.sigma
    k = (growth + p.sigma) * i2 / p.p_h
    e, a, i1 = k / p.eta, p.p_a * k / (growth + p.alpha), (1 - p.p_a - p.p_h) * k / (growth + p.gamma)
    beta = (growth + p.eta) * e / (i1 + i2 + p.f_a * a)
    infected = np.array([e, a, i1, i2, 1]) * p.H0 / 1e5
    state = np.array([1 - p.V - infected.sum(), *infected, p.V, 0])
    tops, daily = [(state[5], 0)], [state]
    starts = [(0, {}), *changes]
    for (first, change), last in zip(starts, [day for day, _ in changes] + [days], strict=True):
        path = solve_ivp(
            slope,
            (first, last),
            state,
            method,
            args=(SimpleNamespace(**values | change), beta),
            events=lambda *arguments: slope(*arguments)[5],
            dense_output=True,
            rtol=1e-11,
            atol=1e-30,
            first_step=1e-4,
        )
        state = path.y[:, -1]
        tops += [(y[5], day) for day, y in zip(path.t_events[0], path.y_events[0], strict=True)]
        tops.append((state[5], last))
        daily += [path.sol(day) for day in range(int(first) + 1, int(last) + 1)]
    peak, day = max(tops)
    return np.array([100 * state[0], 100 * state[7], 1e6 * peak, day]), np.array(daily)
