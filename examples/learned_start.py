"""Learn a warm start by regression, and compare it with a cold and a nearest-neighbour start."""

from pathlib import Path

import numpy as np

import ocpkit as ok

OUT, TIMES = Path("learned-start"), np.linspace(0, 20, 201)
RANGES = {"beta": (1.0, 2.2), "phi": (0.6, 1.4), "rho": (0.05, 0.15)}


def drawn(count, seed):
    values = np.random.default_rng(seed).uniform(*np.transpose([*RANGES.values()]), (count, 3))
    return [dict(zip(RANGES, row.tolist(), strict=True)) for row in values]


def features(parameters):
    """1, the parameters scaled to [0, 1], and their products in twos and threes."""
    x = np.array([1, *((parameters[k] - low) / (high - low) for k, (low, high) in RANGES.items())])
    return np.einsum("i,j,k->ijk", x, x, x).ravel()


def train():
    p, instances = ok.catalogue.load("sica"), drawn(200, seed=0)
    controls = np.array([ok.solve(p, parameters=one)["u"](TIMES) for one in instances])
    inputs = np.array([features(one) for one in instances])
    weights = np.linalg.lstsq(inputs, controls, rcond=None)[0]
    OUT.mkdir(exist_ok=True)
    np.savez(OUT / "model.npz", inputs=inputs, controls=controls, weights=weights)


def learned(problem, parameters, seed):
    u = features(parameters) @ np.load(OUT / "model.npz")["weights"]
    return ok.warm_start(problem, TIMES, {"u": u}, parameters=parameters)


def nearest(problem, parameters, seed):
    model = np.load(OUT / "model.npz")
    k = np.linalg.norm(model["inputs"][:, :4] - features(parameters)[:4], axis=1).argmin()
    return ok.warm_start(problem, TIMES, {"u": model["controls"][k]}, parameters=parameters)


if __name__ == "__main__":
    train()
    own = [{"name": f, "label": f.__name__, "multipliers": True} for f in (nearest, learned)]
    design = {"problems": "sica", "instances": drawn(20, seed=1), "intervals": 50, "raw": True}
    design |= {"warm_starts": ["cold", *own], "solvers": {"name": "ipopt", "handover": True}}
    rows = ok.study(design, OUT).rows
    for start in ("cold", "nearest", "learned"):
        solved = [row for row in rows if row["warm_start"] == start and row["solved"]]
        far, count = (np.mean([row[key] for row in solved]) for key in ("distance", "iterations"))
        print(
            f"{start}: {len(solved)} solved, from a distance of {far:.3f} in {count:.1f} iterations"
        )
