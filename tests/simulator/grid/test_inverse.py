import numpy as np
import pytest
from scipy import sparse

from simulator.grid import inverse


def admittances(buses, ties):
    random = np.random.default_rng(ties)
    links = [(bus, random.integers(bus)) for bus in range(1, buses)]
    links += [random.choice(buses, 2, replace=False) for _ in range(ties)]
    matrix = np.zeros((buses, buses), dtype=complex)
    matrix[0, 0] = 5 - 9j
    for ends in links:
        siemens = 1 / complex(random.uniform(0.1, 1), random.uniform(-0.2, 1))
        matrix[np.ix_(ends, ends)] += siemens * np.array([[1, -1], [-1, 1]])
    return matrix


@pytest.mark.parametrize(
    ("buses", "ties", "unused"),
    [
        (1, 0, "_by_recurrence"),
        (300, 0, "_by_columns"),
        (300, 30, "_by_columns"),
        (300, 900, "_by_recurrence"),
    ],
)
def test_it_is_the_dense_inverses_diagonal(buses, ties, unused, monkeypatch):
    monkeypatch.setattr(inverse, unused, None)
    matrix = admittances(buses, ties)
    found = inverse.inverse_diagonal(sparse.csc_array(matrix))
    np.testing.assert_allclose(found, np.linalg.inv(matrix).diagonal(), rtol=1e-9)


def test_a_zero_pivot_is_no_obstacle():
    matrix = sparse.block_diag([admittances(300, 0), [[0, 2j], [2j, 0]]], format="csc")
    expected = np.linalg.inv(matrix.toarray()).diagonal()
    np.testing.assert_allclose(inverse.inverse_diagonal(matrix), expected, atol=1e-9)
