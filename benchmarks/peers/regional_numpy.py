"""The regional model in NumPy, vectorised over regions and runs, as a peer for jaxepi's simulator."""

import numpy as np


class Queue:
    """A stage of care that everyone leaves with the mean hazard, as in jaxepi. The days are a ring."""

    def __init__(self, staying, shape):
        self.staying, self.today = staying, 0
        self.people = np.zeros(shape, np.int64)
        self.expected = np.zeros((len(staying), *shape), np.float32)

    def pass_day(self, rng, arrivals):
        self.people += arrivals
        self.expected += np.roll(self.staying, self.today)[:, None, None] * arrivals.astype(np.float32)
        now = self.expected[self.today].copy()
        self.expected[self.today] = 0
        self.today = (self.today + 1) % len(self.staying)
        hazard = 1 - self.expected[self.today] / np.maximum(now, 1e-30)
        leaving = rng.binomial(self.people, np.clip(hazard, 0, 1))
        self.people -= leaving
        return leaving


def simulate(model, runs, seed):
    """Each run's total over days and regions of incidence, positives, admissions and beds."""
    rng, population, disease = np.random.default_rng(seed), model["population"][:, None], model["disease"]
    s, e1, e2, i, ia, _ = (np.repeat(count[:, None], runs, axis=1) for count in model["people"])
    waiting, ward, before_icu, icu, after_icu = (Queue(curve, s.shape) for curve in model["stays"])
    shares, days = model["mixing"], len(model["period"])
    present = population if shares is None else shares.T @ population
    daily = np.zeros((4, days, *s.shape), np.int32)
    incidence, positives, admissions, beds = daily

    for day in range(days):
        reported = model["imports"][day][:, None]
        onsets = np.minimum(reported + rng.poisson(reported * (model["amplification"] - 1), s.shape), s)
        s -= onsets
        i += onsets
        contact = model["beta"][model["period"][day]][:, None] / present / 4
        for _ in range(4):
            infectious = (
                i
                + disease["presymptomatic_infectiousness"] * e2
                + disease["asymptomatic_infectiousness"] * ia
            )
            risk = contact * infectious if shares is None else shares @ (contact * (shares.T @ infectious))
            infected = rng.binomial(s, risk)
            awakened = rng.binomial(e1, 0.25 / disease["latent_days"])
            silent = rng.binomial(awakened, disease["asymptomatic_share"])
            ill = rng.binomial(e2, 0.25 / disease["presymptomatic_days"])
            s -= infected
            e1 += infected - awakened
            e2 += awakened - silent - ill
            i += ill - rng.binomial(i, 0.25 / disease["infectious_days"])
            ia += silent - rng.binomial(ia, 0.25 / disease["infectious_days"])
            onsets += ill + silent
        incidence[day] = onsets
        if day >= model["detection_delay"]:
            positives[day] = rng.binomial(incidence[day - model["detection_delay"]], model["detection"][day])
        admitted = admissions[day] = waiting.pass_day(rng, rng.binomial(onsets, model["risk"][day][:, None]))
        severe = rng.binomial(admitted, model["icu_share"])
        ward.pass_day(rng, admitted - severe)
        after_icu.pass_day(rng, icu.pass_day(rng, before_icu.pass_day(rng, severe)))
        beds[day] = ward.people + before_icu.people + icu.people + after_icu.people
    return daily.sum((1, 2))
