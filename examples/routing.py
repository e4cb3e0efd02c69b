"""Cross-entropy for one vehicle's route under random demands.

From Stachowiak and Szajowski, "Cross-Entropy Method in Application to the SIRC Model", appendix A.
The route is fixed in advance. When the vehicle cannot meet a demand it drives home, and pays a
penalty for that customer and for each one after.
"""

from dataclasses import dataclass
from itertools import permutations

import numpy as np
from scipy.stats import poisson

from ocpkit import ce


@dataclass
class Town:
    """Place 0 is the depot. Demands are Poisson, so their sums are too."""

    distances: np.ndarray
    demands: np.ndarray
    penalties: np.ndarray
    capacity: int

    @staticmethod
    def random(customers, seed=0):
        random = np.random.default_rng(seed)
        places = random.uniform(0, 10, (customers + 1, 2))
        demands, penalties = random.uniform(2, 8, (2, customers + 1))
        distances = np.linalg.norm(places[:, None] - places, axis=2)
        return Town(distances, demands, 3 * penalties, int(0.9 * demands[1:].sum()))

    def expected_costs(self, routes):
        served = poisson.cdf(self.capacity, np.cumsum(self.demands[routes], axis=1))
        reached = np.column_stack([np.ones(len(routes)), served[:, :-1]])
        legs = self.distances[np.column_stack([np.zeros(len(routes), int), routes[:, :-1]]), routes]
        ends_here = np.column_stack([(reached - served)[:, :-1], reached[:, -1]])
        return (
            reached * legs
            + ends_here * self.distances[routes, 0]
            + (1 - served) * self.penalties[routes]
        ).sum(axis=1)


@dataclass
class Routes:
    """A distribution for `ce.minimize`: a Markov chain that never visits a customer twice."""

    moves: np.ndarray

    def draw(self, random, count):
        routes = np.zeros((count, len(self.moves)), dtype=int)
        open_ = np.tile(np.arange(len(self.moves)) > 0, (count, 1))
        for step in range(1, len(self.moves)):
            edges = np.cumsum((self.moves[routes[:, step - 1]] + 1e-12) * open_, axis=1)
            routes[:, step] = (random.random((count, 1)) * edges[:, -1:] >= edges).sum(axis=1)
            open_[np.arange(count), routes[:, step]] = False
        return routes[:, 1:]

    def refit(self, elite, smoothing):
        tours, shares = np.pad(elite, ((0, 0), (1, 1))), np.zeros(self.moves.shape)
        np.add.at(shares, (tours[:, :-1], tours[:, 1:]), 1 / len(elite))
        self.moves = self.moves + smoothing * (shares - self.moves)

    @property
    def spread(self):
        return (1 - self.moves.max(axis=1)).max()


def search(town, seed=0):
    places = len(town.demands)
    start = Routes(np.full((places, places), 1 / places))
    return ce.minimize(
        town.expected_costs, start, samples=1_000, elite=0.05, smoothing=0.5, seed=seed
    )


def exact(town):
    """The least expected cost, by trying every route."""
    return town.expected_costs(np.array(list(permutations(range(1, len(town.demands)))))).min()


if __name__ == "__main__":
    small = Town.random(8)
    found = search(small)
    print(f"Route {found.best}: expected cost {found.score:.4f}; the optimum is {exact(small):.4f}")
