"""Whether a fit's model gives means that its kinds of noise can have."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..formulations.likelihood import Likelihood
from ..simulation.trajectory import end_point, fitted
from ..solvers.runner import Runner
from .finding import Finding, Verdict


def possible_means(verdict: Verdict, runner: Runner) -> Iterator[Finding]:
    """Where a count is zero, the likelihood's formula would reward a negative mean."""
    instance, path = verdict.candidate.instance, verdict.candidate.path
    if all(o.data.noise == "normal" for o in instance.model.declared.observations.values()):
        return
    likelihood = instance.model.derived(Likelihood)
    means = fitted(instance, end_point(instance, path))[: likelihood.count]
    beyond = np.abs(means - means.clip(likelihood.least, likelihood.most))
    k = int(beyond.argmax())
    yield Finding(
        "means",
        float(beyond[k] / (1 + np.abs(means[likelihood.series == likelihood.series[k]]).max())),
        f"the model expects {means[k]:.4g} at t = {likelihood.times[k]:g}, which no count or "
        "probability can be; bound what is observed",
    )
