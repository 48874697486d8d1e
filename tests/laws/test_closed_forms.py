"""The paper's formulas, as corrected, and the laws that the family contains."""

import jax
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import ncjax

BETA = np.array([1e-4, 0.05, 0.3, 0.9])
ALPHA = BETA / (1 - BETA)
C1 = np.sqrt(1 - BETA) * np.exp(-ALPHA / 2) / (2 * np.pi * special.ndtr(-np.sqrt(ALPHA)))


def test_reference_values():
    law = ncjax.NormalT([1, 3, 2.73, 0, -2, 1, 39], [0.3, 0.05, 0.0124, 0.5, 0.5, 0.999294, 0.999])
    table = [
        [-1.5498989010874, -1513.1252750475, 1.3124461466686, 1.2158138864982, 0.16963328760991],
        [-1.8168580735842, -270.39385250629, 0.75417392492439, 6.0989506963409, 0.10627902289171],
        [-1.7931279919306, -79.912000057346, 1.0404193679779, 14.879197920993, 0.59085181501422],
        [-1.4820664923301, -2509.2004532497, 1.4307554744125, 0.35188359607532, 0.18069695788677],
        [-1.6162346955181, -2501.2222937093, 2.8340760424831, -0.38489912685621, 0.34688074376599],
        [
            -1.4189391535074,
            -5004.0802391877,
            0.99929747192321,
            5.9310543981709e-6,
            0.12491219941237,
        ],
        [-1.419326889273, -5048.465644474, 0.96257041532584, 0.00022032314451079, 0.12032183345474],
    ]
    got = (
        law.log_prob(1),
        law.log_survival_function(100),
        law.variance(),
        law.excess_kurtosis(),
        law.log_mgf(0.5),
    )
    assert_allclose(np.transpose(got), table, rtol=1e-11)
    peak = np.sqrt(1 - 0.5) / (np.exp(0.25) * special.k0(0.25))
    assert_allclose(law.prob(0)[3], peak, rtol=1e-13)
    assert_allclose(law.mode(), [0, 0, 0, 0, 0, 0, 0])
    assert_allclose(ncjax.NormalT(-5, 0.5).mode(), np.sqrt(6))
    assert_allclose(ncjax.ExpLomax([2, -3], 0.1).mode(), [0, 3 / 0.1 - 1 / 0.9])


def test_nc1_formulas():
    law, root = ncjax.NC(1, BETA), np.sqrt(ALPHA)
    assert_allclose(law.prob(0), C1, rtol=1e-13)
    assert_allclose(law.variance(), (C1 * np.sqrt(2 * np.pi / BETA) - 1) / (1 - BETA), rtol=1e-11)
    knee = 1 / np.sqrt(1 - BETA)
    assert_allclose(law.cdf(knee), 0.5 + special.ndtr(root) / 2, rtol=1e-12)
    assert_allclose(law.cdf(-knee), special.ndtr(-root) / 2, rtol=1e-12)
    owen = special.owens_t(root, np.sqrt(1 - BETA) * 0.7) / special.ndtr(-root)
    assert_allclose(law.cdf(np.full(4, 0.7)), 0.5 + owen, rtol=1e-12)
    tau = 1.3 * knee
    waves = np.exp(-tau) * special.ndtr(tau / root - root) + np.exp(tau) * special.ndtr(
        -tau / root - root
    )
    assert_allclose(
        law.characteristic_function(-1.3), waves / (2 * special.ndtr(-root)), atol=1e-12
    )


def test_minus_zero_is_zero():
    """A reflected law's characteristic function at 0 asks for its base's at −0."""
    assert_allclose(ncjax.NC(1, 0.3).characteristic_function(-0.0), 1, atol=1e-14)
    law, student = ncjax.NormalT(2.5, -0.0), stats.t(2.5, scale=2.5**-0.5)
    assert_allclose([law.cdf(0.5), law.icdf(0.3)], [student.cdf(0.5), student.ppf(0.3)], 1e-10)


def test_nc1_far_tail_and_slopes():
    assert_allclose(ncjax.NC(1, 0.3).icdf(1e-300), -67.2724872845, rtol=1e-11)
    slopes = jax.jit(jax.grad(lambda beta, x: ncjax.NC(1, beta).cdf(x), (0, 1)))
    assert_allclose(
        [slopes(0.3, -2.0)[0], slopes(0.3, 0.0)[1]], [-0.0982319105, 0.419257223], rtol=2e-9
    )


def test_student_t_far_tails():
    x = mp.mpf(float(ncjax.StudentT(3).icdf(1e-238)))
    assert_allclose(
        float(mp.betainc(1.5, 0.5, 0, 3 / (3 + x * x), regularized=True) / 2), 1e-238, rtol=1e-10
    )
    true = mp.log(mp.betainc(5000, 0.5, 0, mp.mpf(10000) / 13600, regularized=True) / 2)
    assert_allclose(ncjax.StudentT(1e4).log_survival_function(60), float(true), rtol=1e-12)


def test_moments_that_do_not_exist_are_scipys():
    df = np.array([0.5, 1.5, 2.5, 3.5, 9])
    law = ncjax.StudentT(df, 1.0, 2.0)
    got = law.mean(), law.variance(), law.skewness(), law.excess_kurtosis()
    assert_allclose(got, stats.t(df, 1, 2).stats("mvsk"), rtol=1e-12)
    assert_allclose(law.moment(4), [np.inf] * 4 + [stats.t(9, 1, 2).moment(4)], rtol=1e-12)
    assert_allclose(law.log_mgf(np.array([[0], [1e-9]])), [[0] * 5, [np.inf] * 5])


@pytest.mark.optimised
def test_the_crps_of_a_t_whose_far_tail_counts():
    """At the centre it is 2·∫S² over x > 0, which for df = 0.55 falls only as x^(−0.1)."""

    def survival(x):
        return mp.betainc(0.275, 0.5, 0, 0.55 / (0.55 + x * x), regularized=True) / 2

    true = 2 * mp.quad(lambda s: survival(mp.exp(s)) ** 2 * mp.exp(s), [-40, -5, 0, 5, 40, 400])
    assert_allclose(ncjax.StudentT(0.55).crps(0.0), float(true), rtol=1e-10)


def test_two_piece_against_its_definition():
    law = ncjax.TwoPiece(ncjax.NC(1, BETA, 0.4), 0.5, 2.0)
    assert_allclose(
        law.mean(), 0.4 + C1 * 1.5 * np.exp(ALPHA / 2) * special.exp1(ALPHA / 2) / (1 - BETA)
    )
    one = law[2]

    def mean(function, breaks=()):
        def weighted(y):
            x = (y - 0.4) / (0.5 if y < 0.4 else 2)
            return function(y) * C1[2] * mp.exp(-0.15 * x * x) / (1 + 0.7 * x * x) / 1.25

        with mp.workdps(15):
            return complex(mp.quad(weighted, sorted([-15, -2, 0.4, 4, 15, 70, *breaks])))

    m, v = mean(lambda y: y).real, mean(lambda y: y * y).real - mean(lambda y: y).real ** 2
    third, fourth = (mean(lambda y, k=k: (y - m) ** k).real for k in (3, 4))
    got = (
        one.skewness(),
        one.excess_kurtosis(),
        one.moment(5),
        one.mgf(0.4),
        one.characteristic_function(-0.6),
    )
    true = (
        third / v**1.5,
        fourth / v**2 - 3,
        mean(lambda y: y**5),
        mean(lambda y: mp.exp(0.4 * y)),
        mean(lambda y: mp.expj(-0.6 * y)),
    )
    assert_allclose(np.array(got), true, rtol=1e-10)


@pytest.mark.thorough
def test_two_piece_normal_crps_and_entropy():
    law = ncjax.TwoPiece(ncjax.NC(1, 1.0), 0.5, 2.0)

    def cdf(x):
        return 0.4 * mp.ncdf(x / 0.5) if x < 0 else 1 - 1.6 * mp.ncdf(-x / 2)

    for y in (-0.7, 1.2):
        score = mp.quad(lambda x, y=y: (cdf(x) - (x > y)) ** 2, sorted([-9, 0, y, 30]))
        assert_allclose(law.crps(y), float(score), rtol=1e-11)
    assert_allclose(law.entropy(), stats.norm(scale=1.25).entropy(), rtol=1e-12)
    assert_allclose(float(cdf(float(law.median()))), 0.5, rtol=1e-12)


def test_exp_lomax_runs_from_lomax_to_exponential():
    law, x = ncjax.ExpLomax(3.5, np.array([[0], [1]]), 2.0), np.array([-1, 0, 1e-200, 0.3, 40, 1e9])
    peers = stats.lomax(2.5, scale=2), stats.expon(scale=2)
    assert_allclose(law.log_prob(x), [peer.logpdf(x) for peer in peers], rtol=1e-12)
    assert_allclose(law.log_cdf(x)[:, :5], [peer.logcdf(x[:5]) for peer in peers], rtol=1e-12)
    assert_allclose(
        law.hazard(x), [np.where(x < 0, 0, 2.5 / (2 + x)), np.where(x < 0, 0, 0.5)], rtol=1e-12
    )
    mgf = ncjax.ExpLomax(3.5, np.array([[0.5], [1]]), 2.0).mgf(np.array([0.25, 0.2501, 0.5]))
    assert_allclose(
        mgf, [[0.4 / float(mp.hyperu(1, -1.5, 1 + 1e-14)), np.inf, np.inf], [2, 1 / 0.4998, np.inf]]
    )


def test_double_t_tends_to_normal_t():
    x, beta, df = np.linspace(0, 6, 7), 0.2, 3.0
    law = ncjax.DoubleT(
        np.array([[1e2], [1e4], [1e6]]), df, 0.0, beta**-0.5, ((1 - beta) * df) ** -0.5
    )
    gaps = np.abs(
        np.asarray(law.log_prob(x)) - np.asarray(ncjax.NormalT(df, beta).log_prob(x))
    ).max(axis=1)
    assert_allclose(gaps[1:] / gaps[:-1], 0.01, rtol=0.1)


@pytest.mark.parametrize("p", [2, 3])
def test_the_papers_multivariate_constants(p):
    law, c = ncjax.MultivariateNC(1, BETA, np.zeros(p), np.eye(p)), 1 - BETA
    if p == 2:
        mass = np.pi * np.exp(ALPHA / 2) * special.exp1(ALPHA / 2) / c
    else:
        mass = 2 * np.pi * (np.sqrt(2 * np.pi / BETA) - 1 / C1) / c
    assert_allclose(law.prob(np.zeros(p)), 1 / mass, rtol=1e-11)
    variance = ((2 * np.pi / BETA) ** (p / 2) / mass - 1) / (p * c)
    assert_allclose(law.covariance(), variance[:, None, None] * np.eye(p), rtol=1e-11)


def test_multivariate_at_beta_zero_is_scipys_t(rng):
    factors, x = (
        np.tril(rng.normal(size=(2, 5, 5))) * 0.3 + 2 * np.eye(5),
        rng.normal(size=(4, 1, 5)),
    )
    law = ncjax.MultivariateNormalT(3.5, 0.0, np.arange(5.0), factors)
    peers = [stats.multivariate_t(np.arange(5), f @ f.T / 3.5, 3.5) for f in factors]
    assert_allclose(law.log_prob(x).T, [peer.logpdf(x[:, 0]) for peer in peers], rtol=1e-12)
    assert_allclose(law.entropy(), [peer.entropy() for peer in peers], rtol=1e-12)


def test_one_dimension_is_normal_t():
    df, beta = np.array([-5, -2, 0.3, 3, 3, 40]), np.array([0.5, 0.01, 0, 0, 1e-6, 0.2])
    one, many = (
        ncjax.NormalT(df, beta, 0.3, 2.0),
        ncjax.MultivariateNormalT(df, beta, [0.3], [[2.0]]),
    )
    t = np.array([0, 1e-3, 0.02, 1.1, 9])[:, None]
    for member in ("log_prob", "log_mgf", "characteristic_function"):
        assert_allclose(
            getattr(many, member)(t[..., None]), getattr(one, member)(t), rtol=1e-11, atol=1e-11
        )


def test_log_mgf_of_a_huge_argument(dtype):
    t = np.sqrt(np.finfo(dtype).max) * np.array([1e-15, 1e-10, 1e-7], dtype)
    assert_allclose(ncjax.NC(2, 1e-12).log_mgf(t), t.astype(float) ** 2 / 2e-12, rtol=1e-6)


def test_the_regularised_kappa_distribution():
    kappa, alpha, theta = 1.2, 0.15, 2.0
    beta = 2 * alpha**2 * kappa / (1 + 2 * alpha**2 * kappa)
    factor = theta * np.sqrt(kappa * (1 - beta)) * np.eye(3)
    law = ncjax.MultivariateNormalT(2 * kappa - 1, beta, np.zeros(3), factor)

    def shape(v):
        return (1 + v**2 / (kappa * theta**2)) ** (-kappa - 1) * mp.exp(-((alpha * v / theta) ** 2))

    mass = mp.quad(lambda v: 4 * mp.pi * v**2 * shape(v), [0, 1, 10, 100, mp.inf])
    velocities = np.array([[0.0, 0, 0], [1, -2, 0.5], [30, 4, -20]])
    expected = [float(mp.log(shape(v) / mass)) for v in np.linalg.norm(velocities, axis=1)]
    assert_allclose(law.log_prob(velocities), expected, rtol=1e-12)
