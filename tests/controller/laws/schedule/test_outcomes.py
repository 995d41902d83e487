"""Forecast errors and their reduction, against scipy and against the definition."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from scipy.spatial.distance import cdist

from controller.laws.schedule.planner import outcomes
from controller.laws.schedule.settings import GivenError
from controller.laws.schedule.solver.market import Outcomes

FORECAST_KW, RATING_KW = np.array([300.0, 600, 500]), np.full(3, 800.0)
SHAPES = [(0.7071, 1.1784), (0.3351, 0.1117), (0.6803, 0.4082)]


def drawn(count, seed=0):
    return outcomes.draw(FORECAST_KW, RATING_KW, count, np.random.default_rng(seed))


def test_outputs_are_independent_betas_with_the_papers_deviation():
    shapes = np.transpose(outcomes.beta_shapes(FORECAST_KW / RATING_KW))
    assert shapes == approx(np.array(SHAPES), abs=1e-4)
    shares = ((drawn(5000).error_kw + FORECAST_KW) / RATING_KW).T
    for share, shape in zip(shares, SHAPES, strict=True):
        assert stats.beta(*shape).std() == approx(0.2 * stats.beta(*shape).mean() + 0.21, abs=1e-4)
        assert stats.kstest(share, stats.beta(*shape).cdf).statistic < 0.03
    assert np.corrcoef(shares) == approx(np.eye(3), abs=0.05)


@pytest.mark.parametrize("mean", [1e-5, 0.05, 0.84, 0.99999])
def test_a_forecast_past_the_range_of_the_papers_rule_still_has_a_distribution(mean):
    assert stats.beta(*outcomes.beta_shapes(np.array(mean))).mean() == approx(mean)


def test_no_output_and_full_output_are_certain():
    ratings_kw = np.array([8.0, 8, 0])
    certain = outcomes.draw(np.array([0.0, 8, 0]), ratings_kw, 100, np.random.default_rng(0))
    assert (certain.error_kw.tolist(), certain.probability.tolist()) == ([[0, 0, 0]], [1])


def test_given_errors_stop_at_no_output_and_at_the_rating():
    errors = GivenError(0.5, -50), GivenError(0.5, 50)
    given = outcomes.given(errors, np.array([0.0, 2, 9]), np.full(3, 10.0))
    assert given.error_kw.tolist() == [[0, -2, -5], [0, 5, 1]]


def expected_distance(points, weights, kept):
    return weights @ cdist(points, points[kept]).min(axis=1)


@pytest.mark.parametrize("seed", range(5))
def test_backward_reduction_follows_its_definition(seed):
    random = np.random.default_rng(seed)
    points, weights = random.normal(size=(40, 3)), random.dirichlet(np.ones(40))
    kept = list(range(40))
    while len(kept) > 5:
        choices = ([other for other in kept if other != one] for one in kept)
        kept = min(choices, key=lambda choice: expected_distance(points, weights, choice))
    reduced = outcomes.reduce_backward(Outcomes(points, weights), 5)
    assert reduced.error_kw.tolist() == points[kept].tolist()
    heirs = cdist(points, points[kept]).argmin(axis=1)
    assert reduced.probability == approx(np.bincount(heirs, weights))


def test_equal_outcomes_are_merged():
    points = np.repeat([[1.0], [5.0]], [30, 10], axis=0)
    reduced = outcomes.reduce_backward(Outcomes(points, np.full(40, 1 / 40)), 15)
    assert reduced.error_kw.tolist() == [[1], [5]]
    assert reduced.probability == approx([0.75, 0.25])


def test_recentring_restores_the_mean_within_the_ratings():
    reduced = outcomes.reduce_backward(drawn(1000), 15)
    assert len(reduced) == 15
    assert np.abs(reduced.probability @ reduced.error_kw).max() > 5
    centred = outcomes.recentre(reduced, FORECAST_KW, RATING_KW)
    assert centred.probability @ centred.error_kw == approx(0, abs=1e-9)
    output_kw = FORECAST_KW + centred.error_kw
    assert -1e-9 <= output_kw.min() < output_kw.max() <= 800 + 1e-9
