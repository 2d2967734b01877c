import numpy as np
import pytest
from scipy.linalg import eigh
from scipy.optimize import minimize

from wgtcsp.spatial._baselines import multisubject_filters

N_CHANNELS = 5


def population(directions, seed=0):
    """Covariances of subjects whose first class has more power along one direction each."""
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(2, len(directions), N_CHANNELS, 60))
    A, B = noise @ noise.swapaxes(-1, -2) / 60
    return A + 3 * np.array([np.outer(d, d) for d in directions]), B


def solve(A, B, shared_penalty, own_penalty, n_filters=1, n_clusters=1, max_iter=3000):
    penalties = np.array([[shared_penalty, own_penalty]])
    solution = multisubject_filters(A, B, penalties, n_filters, n_clusters, max_iter=max_iter, tol=1e-14)
    return [part[0] for part in solution]


def equation_9(A, B, shared, own, shared_penalty, own_penalty):
    total = 0.0
    for a, b, u, v in zip(A, B, shared, own, strict=True):
        w = u + v
        total += w @ a @ w / (w @ b @ w + shared_penalty * u @ u + own_penalty * v @ v)
    return total


def cosine(a, b):
    return abs(a @ b) / np.linalg.norm(a) / np.linalg.norm(b)


ALIKE = np.eye(N_CHANNELS)[0] + 0.4 * np.random.default_rng(1).normal(size=(4, N_CHANNELS))


@pytest.mark.parametrize("penalties", [(0.01, 0.5), (0.3, 0.3), (0.1, 20.0)])
def test_reaches_the_optimum_that_a_general_optimizer_finds(penalties):
    A, B = population(ALIKE)

    def loss(x):
        parts = x.reshape(-1, N_CHANNELS)
        return -equation_9(A, B, [parts[0]] * len(A), parts[1:], *penalties)

    start = np.vstack([ALIKE.mean(axis=0), np.zeros_like(ALIKE)])
    filters, shared, _ = solve(A, B, *penalties)
    ours = equation_9(A, B, shared[0], filters[0] - shared[0], *penalties)
    assert ours == pytest.approx(-minimize(loss, start.ravel()).fun, rel=1e-6)


def test_the_objective_never_falls():
    A, B = population(np.random.default_rng(2).normal(size=(6, N_CHANNELS)))
    values = []
    for max_iter in range(15):
        filters, shared, _ = solve(A, B, 0.05, 2.0, n_clusters=2, max_iter=max_iter)
        values.append(equation_9(A, B, shared[0], filters[0] - shared[0], 0.05, 2.0))
    assert np.diff(values).min() > -1e-9
    assert values[-1] > values[0] + 0.1


def test_a_large_own_penalty_gives_everyone_the_shared_filter():
    filters, shared, _ = solve(*population(ALIKE), 1e-8, 1e8, n_filters=3)
    assert np.abs(filters - shared).max() < 1e-6 * np.abs(shared).max()
    assert np.linalg.matrix_rank(filters[:, 0], tol=0.05) == 3


def test_a_large_shared_penalty_gives_each_subject_their_plain_csp():
    A, B = population(ALIKE)
    filters, _, _ = solve(A, B, 1e8, 1e-8, n_filters=3)
    for subject in range(len(A)):
        plain = eigh(A[subject], B[subject])[1].T[::-1]
        assert min(map(cosine, filters[:, subject], plain)) > 1 - 1e-6


def test_clusters_follow_the_subjects_sources():
    groups = np.array([0, 1, 1, 0, 1, 0])
    filters, _, clusters = solve(*population(np.eye(N_CHANNELS)[groups]), 1e-3, 100.0, n_clusters=2)
    np.testing.assert_array_equal(clusters[0] == clusters[0, 0], groups == 0)
    assert min(map(cosine, filters[0], np.eye(N_CHANNELS)[groups])) > 0.9


def test_penalty_pairs_solved_together_do_not_affect_each_other():
    A, B = population(ALIKE)
    pairs = np.array([[0.01, 0.5], [1.0, 0.1]])
    together = multisubject_filters(A, B, pairs, 2, 2, max_iter=8, tol=-1)
    alone = multisubject_filters(A, B, pairs[1:], 2, 2, max_iter=8, tol=-1)
    np.testing.assert_allclose(together.filters[1], alone.filters[0], atol=1e-8)
