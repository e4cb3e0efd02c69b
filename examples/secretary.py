"""Cross-entropy for the multiple-choice secretary problem.

From Stachowiak and Szajowski, "Cross-Entropy Method in Application to the SIRC Model", appendix A.
Candidates arrive in random order, and only their ranks among those seen so far are known. Each must
be accepted or rejected on arrival. The aim is to accept a given number of them with the least
expected sum of true ranks. A policy accepts a candidate whose rank so far is at most a threshold,
which depends on the position and on the number of choices left.
"""

from functools import cache

import numpy as np

from ocpkit import ce


def rank_sums(thresholds, orders):
    """For each policy, the sum of the accepted ranks, averaged over `orders`.

    `thresholds` is indexed by the policy, the number of choices left minus 1, and the position.
    """
    count = orders.shape[1]
    left = np.full((len(thresholds), len(orders)), thresholds.shape[1])
    total = np.zeros(left.shape)
    for j in range(count):
        so_far = (orders[:, : j + 1] <= orders[:, [j]]).sum(axis=1)
        wanted = so_far <= np.take_along_axis(thresholds[:, :, j], np.maximum(left - 1, 0), axis=1)
        taken = (left > 0) & (wanted | (left == count - j))
        total += taken * orders[:, j]
        left -= taken
    return total.mean(axis=1)


def search(count, choices, seed=0, trials=5_000):
    """The best thresholds found, judged on one fixed set of random orders."""
    random = np.random.default_rng(seed)
    orders = random.permuted(np.tile(np.arange(1, count + 1), (trials, 1)), axis=1)
    possible = np.tile(np.tril(np.ones((count, count + 1)), 1), (choices, 1))
    start = ce.Categorical(possible / possible.sum(axis=1, keepdims=True))
    found = ce.minimize(
        lambda x: rank_sums(x.reshape(-1, choices, count), orders),
        start,
        samples=300,
        flat=1e-9,
        seed=random,
    )
    return found.best.reshape(choices, count)


def exact(count, choices, thresholds=None):
    """The expected sum of ranks under `thresholds`, or the least one, by backward induction."""

    @cache
    def value(left, j):
        if left == 0 or left > count - j:
            return 0.0 if left == 0 else np.inf
        ranks = np.arange(1, j + 2)
        take, wait = ranks * (count + 1) / (j + 2) + value(left - 1, j + 1), value(left, j + 1)
        rule = (
            take < wait
            if thresholds is None or wait == np.inf
            else ranks <= thresholds[left - 1, j]
        )
        return np.where(rule, take, wait).mean()

    return value(choices, 0)


if __name__ == "__main__":
    best = search(10, 2)
    print(f"Thresholds by position, with one and with two choices left:\n{best}")
    print(f"Expected sum of ranks {exact(10, 2, best):.4f}; the optimum is {exact(10, 2):.4f}")
