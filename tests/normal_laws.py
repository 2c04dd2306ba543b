"""Normal models and their closed forms, for the tests of what explains a risk."""

import numpy as np
from scipy import stats

from riskalloc.models import GaussianCopula, Model, Normal, StudentT

CORR = np.array([[1, 0.5, -0.3, 0.4], [0.5, 1, 0.2, 0.6], [-0.3, 0.2, 1, 0.1], [0.4, 0.6, 0.1, 1]])
MEANS, SCALES = np.array([0.1, 0, -0.2, 0.05]), np.array([1, 2, 1.5, 0.8])
ES = stats.norm.pdf(stats.norm.ppf(0.975)) / 0.025


def normal_model(corr=CORR, scales=SCALES, *, simulated=False):
    """If `simulated`, it is the same law to nine digits, but `exact` does not recognise it."""
    margins = [
        StudentT(1e9, *x) if simulated else Normal(*x) for x in zip(MEANS, scales, strict=True)
    ]
    return Model(dict(zip("ABCD", margins, strict=True)), GaussianCopula(corr))


def tail_means(exposures, corr=CORR, scales=SCALES):
    """Each asset's mean loss beyond the portfolio's VaR at 97.5%."""
    pulls = corr * np.outer(scales, scales) @ exposures
    return MEANS + ES * pulls / np.sqrt(exposures @ pulls)


def held(exposures):
    return {name: float(x) for name, x in zip("ABCD", exposures, strict=True) if x}


def assert_near(values, errors, truth):
    assert (np.abs(np.subtract(values, truth)) <= 4 * np.asarray(errors) + 1e-7).all()
