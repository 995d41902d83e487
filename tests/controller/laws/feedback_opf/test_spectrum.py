import numpy as np
import pytest

from controller.laws.feedback_opf.spectrum import MOST_EXACT, spectrum_of

ERROR_PU = 0.001


def street_of(count):
    """Each load moves a voltage by the length of line that the two share."""
    random, along = np.random.default_rng(0), np.arange(1, count + 1) / count
    slopes = np.minimum.outer(along, along) * 0.02 / np.sqrt(count)
    covariance = slopes @ slopes.T + 0.0002**2 * np.eye(count)
    used, silent = random.random(count) < 0.9, slopes[:, ::50] * 10
    further = silent[used]
    whole = covariance[np.ix_(used, used)] + further @ further.T
    readings = (slopes @ random.normal(size=count) + random.normal(0, ERROR_PU, count))[used]
    return spectrum_of(covariance, used, further), whole, readings


@pytest.mark.parametrize(("count", "within"), [(200, 1e-6), (MOST_EXACT + 300, 0.1)])
def test_it_agrees_with_the_dense_inverse(count, within):
    spectrum, whole, readings = street_of(count)
    assert (len(spectrum.values) == len(readings)) == (count <= MOST_EXACT)
    dense = np.linalg.inv(whole + ERROR_PU**2 * np.eye(len(whole)))
    found, exact = (whole @ (each @ readings) for each in (spectrum.inverse(1, ERROR_PU), dense))
    assert np.abs(found - exact).max() < 2 * within * ERROR_PU
    precision = spectrum.whole_inverse(1, ERROR_PU)
    np.testing.assert_allclose(precision.diagonal(), dense.diagonal(), rtol=within / 10)
    np.testing.assert_allclose(precision[7], dense[7], atol=within / 10 * dense[7, 7])
    np.testing.assert_allclose(precision @ readings, dense @ readings, atol=within / ERROR_PU)
