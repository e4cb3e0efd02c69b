"""Fits to data that are linear least squares, so that the standard errors have a closed form."""

from __future__ import annotations

import numpy as np

from .model import Jump, Model, Random, Series, State, pick


def linear_fit(random: Random) -> Model:
    """A state with x' = a + b t - k x may get a dose, and all but k are fitted to noisy data.

    The state is X (a, b, dose) plus a known decay. With each row divided by sigma, the estimates
    have the covariance (X'X)^-1. Without sigma, that is multiplied by the residuals' variance.
    """
    model, count, decay = Model(), pick(random, [10, 20, 60]), random.uniform(0.5, 3)
    x, level, trend = State(initial=random.uniform(0.5, 1.5)), model.variable(), model.variable()
    model.rates[x] = lambda at: at[level] + at[trend] * at.t - decay * at[x]
    times = (random.permutation(count) + random.uniform(0.1, 0.9, count)) / count
    if model.draw(random, "repeated-times", 0.3):
        times = np.append(times, [*times[:3], 0.0, 1.0])
    filled = -np.expm1(-decay * times) / decay
    columns = [filled, (times - filled) / decay]
    if model.draw(random, "dose", 0.5):
        dose, given = model.variable(), pick(random, [0.0, random.uniform(0.3, 0.7)])
        model.jumps.append(Jump(x, lambda at: at[x] + at[dose], [given]))
        columns.append((times > given) * np.exp(-decay * (times - given)))
    design, known = np.transpose(columns), x.initial * np.exp(-decay * times)
    noise = random.uniform(0.05, 0.2, len(times))
    values = known + design @ random.uniform(-1, 1, len(columns)) + random.normal(0, noise)
    if model.draw(random, "gaps", 0.4):
        values[random.choice(len(times), 2, replace=False)] = np.nan
    sigma = noise if model.draw(random, "sigma", 0.6) else None
    model.series.append(Series(x, times, values, sigma))

    kept, weights = ~np.isnan(values), np.ones(len(times)) if sigma is None else 1 / sigma
    rows, wanted = (weights[:, None] * design)[kept], (weights * (values - known))[kept]
    estimates, (model.optimum,), *_ = np.linalg.lstsq(rows, wanted, rcond=None)
    variance = model.optimum / (len(rows) - len(columns)) if sigma is None else 1.0
    errors = np.sqrt(variance * np.diag(np.linalg.inv(rows.T @ rows)))
    model.estimates = dict(zip(model.variables, zip(estimates, errors, strict=True), strict=True))
    return model
