"""Run with jaxepi 1.0.0 installed, this wrote the files beside it. All the data is simulated or made up."""

import pickle
from pathlib import Path

import numpy as np

import jaxepi

normal = jaxepi.densities.normal
HERE = Path(__file__).parent
assert jaxepi.__version__ == "1.0.0"

joint = jaxepi.Model(lambda p, y: normal(p["u"]).sum() + normal(y, p["mean"] + p["u"]).sum(), random="u")
one = joint.fit({"mean": 0.0, "u": np.zeros(4)}, np.array([1.0, 2, 3, 6]))
walk = jaxepi.StateSpaceModel(lambda p, s, e, y: (e, normal(e, s) + normal(y, p["mean"] + e)), lambda *_: 0.0)
stored = {
    "one": one,
    "many": walk.fit({"mean": 0.0}, [np.arange(4.0), np.arange(6.0)], hessian="differences"),
    "derived": one.derive(lambda p: 2 * p["mean"]),
    "profile": one.profile("mean"),
    "model": jaxepi.CompartmentModel(
        {"S -> I": "b * S * I", "I -> R": "I / 5"}, parameters={"b": 0.3}, initial={"I": 1e-3}, infected=["I"]
    ),
}
(HERE / "objects.pickle").write_bytes(pickle.dumps(stored, protocol=4))
jaxepi.calibrate("example", particles=30, rounds=2, checkpoint=HERE)
