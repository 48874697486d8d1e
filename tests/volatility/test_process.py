"""`Garch`: its likelihood, predictions, forecasts and paths."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import ncjax
from ncjax.garch import Garch
from tests.stored.test_stored import modules_named
from tests.volatility import oracle

KEY = jax.random.key(0)
DYNAMICS = {"omega": 0.05, "arch": 0.04, "garch": 0.86, "leverage": 0.12, "mu": 0.1}
Y = oracle.with_gaps(oracle.path(np.random.default_rng(1), 1100))


def model(**changes):
    """The shock's location and scale must not matter."""
    return Garch(**{"shock": ncjax.StudentT(6.0, 3.0, 2.0), "start": 2.0} | DYNAMICS | changes)


@pytest.mark.parametrize("days", [0, 1, 9, 31, 32, 33, 1024, 1100])
def test_the_likelihood_and_the_predictions(days):
    y = Y[:days]
    terms = oracle.terms(y, df=6.0, **DYNAMICS, start=2.0)
    h = oracle.variances(y, **DYNAMICS, start=2.0)
    assert_allclose(model().log_prob(y), terms.sum(), rtol=1e-12)
    laws = model().predict(y)
    assert_allclose(laws.scale, np.sqrt(h * 4 / 6), rtol=1e-12)
    assert_allclose(laws.loc, np.full(days + 1, 0.1), rtol=1e-12)


def test_the_default_start_is_stationary_and_no_leaf():
    stationary = model(start=None)
    assert_allclose(stationary.forecast([], 3), np.full(3, 0.05 / 0.04), rtol=1e-12)
    assert len(jax.tree.leaves(stationary)) == len(jax.tree.leaves(model())) - 1


def test_leverage_acts_on_a_skewed_shocks_own_falls():
    skewed = model(shock=ncjax.TwoPiece(ncjax.NC(1, 1.0), 1.6, 0.4), start=None)
    z = np.linspace(-12, 0, 20_001)
    falls = np.trapezoid(z * z * np.exp(oracle.log_density(z, df=1, beta=1.0, skew=-0.6)), z)
    persistence = 0.04 + 0.12 * falls + 0.86
    first = 0.05 + 0.96 * 0.05 / (1 - persistence)  # The day before it counts as half a fall.
    assert_allclose(skewed.forecast([], 2), [first, 0.05 + persistence * first], rtol=1e-7)


def test_a_day_changes_no_prediction_until_after_it():
    before = np.asarray(model().predict(Y).scale)
    for day in (3, 31, 32, 64, 110, 1023, 1099):
        changed = Y.copy()
        changed[day] = -9.0
        after = np.asarray(model().predict(changed).scale)
        assert_array_equal(after[: day + 1], before[: day + 1])
        assert after[day + 1] > before[day + 1]


def assert_forecasts_agree_with_paths(process):
    count, past = 200_000, [0.3, -3.0]
    errors = np.asarray(process.sample(KEY, 12, count, after=past)) - 0.1
    for simulated, expected in ((errors**2, process.forecast(past, 12)), (errors, 0)):
        assert np.all(abs(simulated.mean(0) - expected) < 4 * simulated.std(0) / count**0.5)
    return errors


def test_forecasts_agree_with_paths():
    errors = assert_forecasts_agree_with_paths(model())
    h = oracle.variances(np.array([0.3, -3.0]), **DYNAMICS, start=2.0)[-1]
    assert stats.kstest(errors[:, 0], stats.t(6, scale=np.sqrt(h * 4 / 6)).cdf).pvalue > 0.001


@pytest.mark.thorough
def test_a_skewed_shock():
    skewed = model(shock=ncjax.TwoPiece(ncjax.NC(2, 0.4), 1.6, 0.4))
    assert_forecasts_agree_with_paths(skewed)
    expected = oracle.terms(Y, df=3, beta=0.4, skew=-0.6, **DYNAMICS, start=2.0).sum()
    assert_allclose(skewed.log_prob(Y), expected, rtol=1e-10)


def test_batches_broadcast_and_frames_have_their_series_in_columns():
    omega, y = np.array([0.05, 0.2]), np.stack([Y, 2 * Y])
    batch = model(omega=omega)
    expected = [model(omega=one).log_prob(row) for one, row in zip(omega, y, strict=True)]
    assert_allclose(batch.log_prob(y), expected, rtol=1e-13)
    assert_allclose(batch.log_prob(pd.DataFrame(y.T)), expected, rtol=1e-13)
    assert_allclose(batch[1].log_prob(y[1]), expected[1], rtol=1e-13)
    assert batch.predict(y[:, None]).batch_shape == (2, 2, 1101)
    paths = np.asarray(model().sample(KEY, 5, (4, 3), after=np.stack([Y, Y])))
    assert paths.shape == (4, 3, 2, 5)
    assert len(np.unique(paths)) == paths.size


def test_a_new_shape_compiles_nothing(compilations):
    def use(count, days):
        batch, y = model(omega=np.full(count, 0.05)), np.tile(Y[:days], (count, 1))
        batch.log_prob(y), batch.predict(y), batch.forecast(y, days), batch.sample(KEY, days)

    use(2, 50)
    compilations.clear()
    use(5, 77)
    assert compilations == []


@pytest.mark.thorough
def test_traced_calls_equal_eager_ones_and_have_gradients():
    def members(process, y):
        return process.predict(y).scale, process.forecast(y, 4), process.sample(KEY, 6, 2, after=y)

    def total(dynamics):
        return model(**dynamics).log_prob(Y)

    @jax.jit
    def everything(omega):
        invalid = jax.vmap(lambda omega: total({"omega": omega}))(omega)
        return members(model(), Y), jax.value_and_grad(total)(DYNAMICS), invalid

    traced, (value, gradient), pair = everything(np.array([0.05, -1.0]))
    for got, expected in zip(traced, members(model(), Y), strict=True):
        assert_allclose(got, expected, rtol=1e-9)
    assert_allclose(pair, [value, np.nan], rtol=1e-12)
    expected = oracle.slopes(
        lambda p: oracle.terms(Y, df=6.0, start=2.0, **p).sum(),
        DYNAMICS,
        dict.fromkeys(DYNAMICS, 1e-6),
    )
    assert_allclose([gradient[name] for name in DYNAMICS], expected, rtol=1e-6)


@pytest.mark.thorough
def test_gradients_of_paths_in_float32():
    """E y² on the second day is omega·(1 + p) + p²·start, for the persistence p and any df."""

    def mean_square(omega, df):
        process = Garch(ncjax.StudentT(df), omega, 0.1, 0.8, start=1.0)
        return jnp.mean(process.sample(KEY, 2, 100_000)[:, 1] ** 2)

    with jax.enable_x64(False), jax.numpy_dtype_promotion("strict"):
        value, gradient = jax.jit(jax.value_and_grad(mean_square, (0, 1)))(0.1, 10.0)
    assert value.dtype == np.float32
    assert_allclose([value, *gradient], [1.0, 1.9, 0], atol=0.03)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"omega": -0.1}, "omega must be in"),
        ({"omega": np.inf}, "omega must be in"),
        ({"omega": 0.0, "start": None}, "without a start, omega must be positive"),
        ({"omega": 0.0, "garch": 0.0}, "where garch is 0, omega must be positive"),
        ({"arch": -0.1}, "arch must be in"),
        ({"garch": np.inf}, "garch must be in"),
        ({"leverage": -0.05}, r"arch \+ leverage"),
        ({"garch": 0.9, "arch": 0.1, "start": None}, "without a start, the persistence"),
        ({"shock": ncjax.StudentT(2.0)}, "finite variance"),
        ({"omega": [0.1, 0.2], "mu": [0.0, 0.1, 0.2]}, "omega"),
    ],
)
def test_invalid_parameters_raise(changes, message):
    with pytest.raises(ValueError, match=message):
        model(**changes)


def test_wrong_calls_raise():
    with pytest.raises(TypeError, match="shock must be a univariate"):
        model(shock="t")
    with pytest.raises(ValueError, match="y must be a series or an array of series"):
        model().log_prob(1.0)
    with pytest.raises(ValueError, match="without its last axis"):
        model(omega=[0.1, 0.2]).predict(np.zeros((100, 2)))
    with pytest.raises(ValueError, match="horizon must be"):
        model().forecast(Y, 0)
    with pytest.raises(ValueError, match="steps must be"):
        model().sample(KEY, 2.5)


def test_an_infinite_return_is_impossible():
    assert model(arch=0.0).log_prob([1.0, np.inf, 1.0]) == -np.inf


def test_a_pickle_is_public_and_the_leaves_keep_their_names():
    assert modules_named(model()) == {"ncjax", "ncjax.garch"}
    assert pickle.loads(pickle.dumps(model())).log_prob(Y) == model().log_prob(Y)
    names = [path[0].name for path, _ in jax.tree.leaves_with_path(model())]
    assert names == ["shock"] * 3 + ["omega", "arch", "garch", "leverage", "mu", "start"]


@pytest.mark.parametrize("windows", [2, 3])
def test_a_frames_columns_go_with_the_first_axis_of_the_batch(windows):
    frame = pd.DataFrame({"calm": Y[:50], "wild": 3 * Y[50:100]})
    omegas = 0.01 * np.arange(1, 2 * windows + 1).reshape(2, windows)
    expected = [
        [oracle.variances(frame[name], **DYNAMICS | {"omega": w}, start=2.0)[-1] for w in row]
        for name, row in zip(frame, omegas, strict=True)
    ]
    assert_allclose(model(omega=omegas).forecast(frame, 1)[..., 0], expected, rtol=1e-12)


@pytest.mark.parametrize("ragged", [[Y[:5], Y[:7]], {"a": Y[:5], "b": Y[:7]}])
def test_ragged_series_are_refused_with_a_remedy(ragged):
    with pytest.raises(ValueError, match="NaN before their first days"):
        model().predict(ragged)


def test_riskmetrics_is_a_moving_average_of_squares():
    y = np.nan_to_num(Y[:40])
    average = model(omega=0, arch=0.06, garch=0.94, leverage=0, mu=0)
    expected = pd.Series([2.0, *y**2]).ewm(alpha=0.06, adjust=False).mean()
    assert_allclose(average.predict(y).variance(), expected, rtol=1e-12)
    assert_allclose(average.forecast(y, 3), expected.iloc[-1], rtol=1e-12)


def test_a_column_of_an_array_warns_unless_each_row_has_a_model():
    with pytest.warns(UserWarning, match="50 series of one day each") as said:
        model().forecast(Y[:50, None], 1)
    assert said[0].filename == __file__
    assert model(omega=np.full(50, 0.05)).forecast(Y[:50, None], 1).shape == (50, 1)
