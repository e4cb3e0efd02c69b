"""The stage-wise solver against dense LAPACK, on random systems that are shaped like IPOPT's."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy.linalg import eigvalsh_tridiagonal, ldl, solve

from ocpkit.solvers.kkt.library import StagewiseSolver, Status, library

pytestmark = pytest.mark.skipif(library() is None, reason="built without a compiler")


@dataclass
class System:
    matrix: np.ndarray
    groups: np.ndarray
    variables: int


def staged(seed, stages=None, states=None, nodes=None, density=None):
    """[H J'; J 0] for a random model, with a budget, a static variable and path constraints."""
    random = np.random.default_rng(seed)
    stages, states = stages or random.integers(1, 7), states or random.integers(1, 6)
    nodes, controls = nodes or random.integers(1, 4), random.integers(2, 4)
    density, width = density or random.uniform(0.2, 1), states + controls
    places = np.arange(stages * nodes * width).reshape(stages, nodes, width)
    static, count = places.size, places.size + 1
    hessian, rows = np.zeros((count, count)), []
    groups = np.zeros((2, count), int)
    groups[:, static] = 3 * stages * width, 1
    own = []

    def sparse(*shape):
        return random.normal(size=shape) * (random.random(shape) < density)

    def add_row(columns, values, group, level):
        rows.append(np.bincount(columns, values, count))
        own.append((group, level))

    for k, j in np.ndindex(stages, nodes):
        node = np.append(places[k, j], static)
        end = (j == nodes - 1) & (np.arange(width) < states)
        groups[:, places[k, j]] = (3 * k + end) * width + np.arange(width), end
        block = sparse(width + 1, width + 1)
        hessian[np.ix_(node, node)] += block + block.T + np.diag(random.uniform(0, 3, width + 1))
        for i in range(states):
            line = np.append(places[k, :, i], places[k - 1, -1, i] if k else [])
            difference = random.normal(size=len(line)) / 2 + 3 * (line == places[k, j, i])
            values = np.append(difference, sparse(width + 1) / 2)
            add_row(np.append(line, node).astype(int), values, *groups[:, places[k, j, i]])
        if random.random() < 0.3:
            add_row(node, random.normal(size=width + 1), (3 * k + 2) * width, 0)
    add_row(places[..., -1].ravel(), random.uniform(0.5, 1, stages * nodes), groups[0].max() + 1, 1)
    jacobian = np.array(rows)
    matrix = np.block([[hessian, jacobian.T], [jacobian, np.zeros((len(rows), len(rows)))]])
    return System(matrix, np.hstack([groups, np.transpose(own)]), count)


def triplets(matrix, seed=0):
    """Entries in either triangle, some repeated, and a whole diagonal, as IPOPT has them."""
    random = np.random.default_rng(seed)
    rows, columns = np.nonzero(np.tril(matrix))
    values, flipped = matrix[rows, columns], random.random(len(rows)) < 0.5
    rows, columns = np.where(flipped, [columns, rows], [rows, columns])
    twice, diagonal = random.random(len(rows)) < 0.2, np.arange(len(matrix))
    return (
        np.concatenate([rows, rows[twice], diagonal]),
        np.concatenate([columns, columns[twice], diagonal]),
        np.concatenate([values / (1 + twice), values[twice] / 2, 0.0 * diagonal]),
    )


def factorised(system, threshold=1e-2, threads=1):
    """The status, the count of negative eigenvalues, a right-hand side and its solution."""
    rows, columns, values = triplets(system.matrix)
    right = np.random.default_rng(1).normal(size=len(system.matrix))
    with StagewiseSolver(system.groups, threads) as solver:
        assert solver.analyse(rows, columns) == Status.SUCCESS
        # Other values first, so that the factors' memory is used again with other pivots.
        solver.factorise(values * (rows != columns), threshold)
        return (
            solver.factorise(values, threshold),
            solver.state.negative,
            right,
            solver.solve(right),
        )


def agrees_with_lapack(system, threshold=1e-2):
    status, negative, right, x = factorised(system, threshold)
    eigenvalues = np.linalg.eigvalsh(system.matrix)
    condition = np.abs(eigenvalues).max() / np.abs(eigenvalues).min()
    assert status == Status.SUCCESS and negative == (eigenvalues < 0).sum()
    expected = solve(system.matrix, right, assume_a="sym")
    return np.linalg.norm(x - expected) < 1e-14 / threshold * condition * np.linalg.norm(expected)


def pivots(matrix):
    """The eigenvalues of the blocks of D in LAPACK's own L D L', which have the matrix's signs."""
    blocks = ldl(matrix)[1]
    return eigvalsh_tridiagonal(np.diag(blocks), np.diag(blocks, 1))


def with_diagonal(system, variables=0.0, rows=0.0):
    """As IPOPT's barrier and its regularisation change the matrix."""
    added = np.zeros(len(system.matrix))
    added[: system.variables], added[system.variables :] = variables, -rows
    return System(system.matrix + np.diag(added), system.groups, system.variables)


def with_row(system, row, group):
    matrix = np.pad(system.matrix, (0, 1))
    matrix[-1, :-1] = matrix[:-1, -1] = row
    return System(matrix, np.column_stack([system.groups, group]), system.variables)


@pytest.mark.parametrize("threshold", [0.5, 1e-2, 1e-6])
def test_solutions_and_inertia(threshold):
    assert all(agrees_with_lapack(staged(seed), threshold) for seed in range(60))


def test_regularised_systems():
    for seed in range(60):
        shift, slack = 10.0 ** (seed % 5 - 2), 10.0 ** (seed % 10 - 9)
        assert agrees_with_lapack(with_diagonal(staged(seed), shift, slack))
        convex = with_diagonal(staged(seed), 1e3, slack)
        assert factorised(convex)[1] == len(convex.matrix) - convex.variables


def test_any_groups_and_levels_give_the_same_answer():
    for seed in range(60):
        system, random = staged(seed), np.random.default_rng(seed)
        size = len(system.matrix)
        groups = [np.arange(size), np.zeros(size, int), random.integers(0, size // 2, size)]
        system.groups = np.stack([groups[seed % 3], random.integers(-2, 2, size)])
        assert agrees_with_lapack(system)


def test_variables_on_their_bounds():
    """The barrier's terms span 24 orders of magnitude, which only a test of residuals can judge."""
    for seed in range(60):
        system, random = staged(seed), np.random.default_rng(seed)
        system = with_diagonal(system, 10 ** random.uniform(-12, 12, system.variables))
        status, negative, right, x = factorised(system)
        assert status == Status.SUCCESS
        assert negative == (pivots(system.matrix) < 0).sum()
        terms = np.abs(system.matrix) @ np.abs(x) + np.abs(x).max()
        assert (np.abs(system.matrix @ x - right) < 1e-10 * terms).all()


@pytest.mark.parametrize("kind", ["empty", "repeated", "combined"])
def test_dependent_constraints_are_singular_until_they_are_regularised(kind):
    for seed in range(60):
        system, random = staged(seed), np.random.default_rng(seed)
        picked = random.integers(system.variables, len(system.matrix), 3)
        weights = {"empty": [0, 0, 0], "repeated": [1, 0, 0], "combined": random.normal(size=3)}
        group = system.groups[:, picked[0]] if seed % 2 else (system.groups[0].max() + 1, 1)
        system = with_row(system, weights[kind] @ system.matrix[picked], group)
        assert np.linalg.matrix_rank(system.matrix) == len(system.matrix) - 1
        assert factorised(system)[0] == Status.SINGULAR
        assert agrees_with_lapack(with_diagonal(system, rows=1e-6))


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e308])
def test_values_that_are_not_finite_or_overflow_do_no_harm(bad):
    for seed in range(20):
        system = staged(seed)
        system.matrix[np.abs(system.matrix) > 1] = bad
        with np.errstate(all="ignore"):
            status = factorised(system)[0]
        assert status == Status.SINGULAR or (bad == 1e308 and status != Status.NO_MEMORY)


@pytest.mark.parametrize("shape", [(2, 200, 2, 0.5), (16, 14, 4, 1.0), (4, 90, 3, 0.02)])
def test_large_fronts_and_threads(shape):
    system = with_diagonal(staged(0, *shape), 3.0)
    _, negative, right, x = factorised(system, threads=1)
    assert negative == (pivots(system.matrix) < 0).sum()
    assert np.abs(system.matrix @ x - right).max() < 1e-10 * np.abs(x).max()
    for threads in (2, 5):
        assert np.array_equal(factorised(system, threads=threads)[3], x)


def test_factors_that_a_loose_threshold_has_spoilt_are_made_again():
    for seed in range(20):
        system = staged(seed)
        size = len(system.matrix)
        system.groups = np.stack([np.arange(size), np.arange(size) < system.variables])
        system = with_diagonal(system, rows=1e-14)
        rows, columns, values = triplets(system.matrix)
        with StagewiseSolver(system.groups) as solver:
            solver.analyse(rows, columns)
            assert solver.factorise(values, 1e-20) == Status.SUCCESS
            x = solver.solve(np.ones(size))
        assert x == pytest.approx(solve(system.matrix, np.ones(size)), abs=1e-8 * np.abs(x).max())


def test_a_huge_hessian_does_not_delay_every_multiplier():
    system = staged(0, 40, 4, 3, 1.0)
    own = slice(system.variables)
    system.matrix[own, own] *= 1e14
    rows, columns, values = triplets(system.matrix)
    scales = np.where(np.arange(len(system.matrix)) < system.variables, 1e-7, 1e7)
    with StagewiseSolver(system.groups) as solver:
        solver.analyse(rows, columns)
        assert solver.factorise(values, 1e-6) == Status.SUCCESS and solver.state.delayed < 20
        x = solver.solve(1 / scales) / scales
    expected = solve(scales[:, None] * system.matrix * scales, np.ones(len(x)))
    assert x == pytest.approx(expected, abs=1e-8 * np.abs(expected).max())


def test_a_pattern_outside_the_matrix_is_refused():
    with StagewiseSolver(np.zeros((2, 3), int)) as solver:
        for wrong in (-1, 3):
            assert solver.analyse(np.array([0, wrong]), np.array([0, 0])) == Status.BAD_PATTERN
            assert solver.factorise(np.ones(2), 0.1) == Status.BAD_PATTERN


def test_it_declines_groups_that_cost_far_more_than_none():
    size = 3_000
    rows, columns = np.arange(1, size), np.arange(size - 1)
    one_front, alone = np.zeros((2, size), int), np.arange(size) * np.array([[1], [0]])
    for groups, status in ((one_front, Status.TOO_COSTLY), (alone, Status.SUCCESS)):
        with StagewiseSolver(groups, may_decline=True) as solver:
            assert solver.analyse(rows, columns) == status
