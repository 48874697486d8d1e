"""An eager call compiles nothing for a new shape, and gives what a traced call does."""

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

import ncjax
from ncjax import finance
from ncjax.interop.arch import Innovation
from ncjax.interop.scipy import to_scipy
from ncjax.runtime.eager import _buffers, _host, _programs, _sweeps

KEY = jax.random.key(3)
RNG = np.random.default_rng(5)
thorough = pytest.mark.thorough


def draws(*shape):
    return RNG.standard_t(4, shape)


def shares(*shape):
    return RNG.uniform(0.05, 0.95, shape)


def after_first(compilations, function, first, *others):
    """Call it with each, and check that only the first call compiled."""
    function(*first)
    compilations.clear()
    for arguments in others:
        function(*arguments)
    assert compilations == []


def test_a_fit_of_any_size_or_order(compilations):
    ragged = [draws(length) for length in (40, 700, 41, 9000, 300)]
    after_first(
        compilations,
        lambda data, family="nc2": ncjax.fit(data, family).summary(),
        [draws(100)],
        *([draws(*shape)] for shape in [(101,), (32_768,), (3, 50), (2, 3, 257), (2500, 30)]),
        [ragged],
        [jax.device_put(draws(4, 90))],
        [pd.DataFrame(draws(70, 3))],
        [draws(77), "nc7"],
    )


@pytest.mark.parametrize(
    "call",
    [
        lambda y: ncjax.fit(y, "t", covariates=(x := draws(y.shape[-1], 2))).predict(x[::2]),
        lambda y: ncjax.compare(y).summary(),
        lambda y: ncjax.bootstrap(ncjax.fit(y), KEY, y.shape[-1] // 10),
        lambda y: ncjax.fit(y, "normal", censored=y > 1, weights=y**2),
        lambda y: ncjax.fit(np.stack([y, draws(*y.shape)], -1), "mv-t"),
        lambda y: ncjax.compare(y, key=KEY, draws=y.shape[-1] // 9),
    ],
)
@pytest.mark.filterwarnings("ignore:.*series failed")
@thorough
def test_what_goes_with_a_fit(call, compilations):
    after_first(compilations, call, [draws(100)], [draws(3, 130)], [draws(2, 2, 700)])


METHODS = {
    "log_prob": lambda law, p: law.log_prob(p),
    "cdf": lambda law, p: law.cdf(p),
    "with_moments": lambda law, p: law.with_moments(p, 2.0)[None, ...].scale,
    "two_piece": lambda law, p: ncjax.TwoPiece(law, p).log_prob(1.0),
    "special": lambda law, p: ncjax.special.log_kernel_integral(p, law.beta, 2.0),
    "head": lambda law, p: (
        ncjax.from_unconstrained("nc2", p[..., None] * np.ones((1,) * p.ndim + (3,))).beta
    ),
}
COSTLY_METHODS = {
    "sample": lambda law, p: law.sample(KEY, p.shape[:1]),
    "variance": lambda law, p: law.variance(),
    "icdf": lambda law, p: law.icdf(p),
    "log_mgf": lambda law, p: law.log_mgf(p),
    "characteristic_function": lambda law, p: law.characteristic_function(p),
    "crps": lambda law, p: law.crps(p),
    "shortfall": lambda law, p: finance.expected_shortfall(law, (1 + p) / 2),
    "option": lambda law, p: finance.european_option(law, 1.0, p, 0.01, 1.0),
    "random": lambda law, p: ncjax.random.nc1_mixture(KEY, law.beta, (2, *p.shape)),
}
# These compile once more, for the first call that has enough points to pay for a table.
WITH_TABLES = {"cdf", "icdf", "sample", "shortfall", "option"}
# The shapes of β, of the location, and of the points. The last two have a table for each β.
SHAPES = [((), (), ()), ((5, 1), (3,), (5, 3)), ((), (9000,), (9000,)), ((2,), (), (8200, 2))]


@pytest.mark.parametrize(
    "name", [*METHODS, *(pytest.param(name, marks=thorough) for name in COSTLY_METHODS)]
)
def test_a_method_of_any_shape(name, compilations):
    def member(beta, loc, p):
        return (METHODS | COSTLY_METHODS)[name](ncjax.NC(2, beta, loc, 0.7), p)

    cases = [[shares(*shape) for shape in shapes] for shapes in SHAPES]
    small, large = [*cases[:2], [shares(0), 0.0, shares(0)]], cases[2:]
    for alike in [small, large] if name in WITH_TABLES else [small + large]:
        after_first(compilations, member, *alike)
    for case in cases[1::2]:
        assert_allclose(member(*case), jax.jit(member)(*case), rtol=1e-10, atol=1e-13)


@pytest.mark.parametrize("name", ["log_prob", "sample"])
@thorough
def test_a_multivariate_method_of_any_shape(name, compilations):
    def member(factor, x):
        law = ncjax.MultivariateNormalT(3.0, 0.2, np.zeros(2), factor)
        return law.log_prob(x) if name == "log_prob" else law.sample(KEY, len(x))

    factors = np.tril(shares(3, 2, 2))
    cases = [(factors[0], draws(1, 2)), (factors, draws(4, 3, 2)), (factors, draws(300, 1, 2))]
    after_first(compilations, member, *cases[:2])
    after_first(compilations, member, cases[2], (factors[0], draws(999, 2)))
    assert_allclose(member(*cases[-1]), jax.jit(member)(*cases[-1]), rtol=1e-10)


def test_tails_and_quantiles_share_programs_and_few_points_need_no_table(monkeypatch):
    asked, law, p = [], ncjax.NC(2, 0.3), shares(5)
    entry = _programs._entry
    monkeypatch.setattr(_programs, "_entry", lambda *key: asked.append(key) or entry(*key))
    law.cdf(p), law.log_cdf(p), law.survival_function(p), law.log_survival_function(p)
    law.icdf(p), law.inverse_survival_function(p)
    assert [build for build, *_ in set(asked)] == [_sweeps._by_element] * 2


def test_many_blocks_keep_their_places():
    loc, x = draws(3, 1, 1), draws(2, 150_001)
    got = ncjax.NC(1, 1.0, loc).log_prob(x)
    assert_allclose(got, -((x[None] - loc) ** 2 + np.log(2 * np.pi)) / 2, rtol=1e-13)


@thorough
def test_the_adapters_and_plots(compilations):
    def use(y):
        law, innovation = ncjax.NC(2, float(shares())), Innovation("nc2", seed=0)
        frozen = to_scipy(law)
        frozen.logpdf(y), frozen.cdf(y), frozen.rvs(len(y), 0)
        innovation.loglikelihood(shares(1), y, np.ones(len(y)))
        innovation.simulate(shares(1))(len(y))
        for draw in (ncjax.plot.density, ncjax.plot.qq, ncjax.plot.tails):
            draw(y, law, Figure().subplots())

    after_first(compilations, use, [draws(50)], [draws(51)])
    after_first(compilations, use, [draws(20_000)], [draws(30_001)])


@pytest.mark.parametrize(
    ("family", "shape"),
    [
        ("nc2", (11, 700)),
        pytest.param("nc100", (3, 300), marks=thorough),
        pytest.param("two-piece-nc1", (3, 300), marks=thorough),
        pytest.param("t", (2, 70_001), marks=thorough),
        pytest.param("mv-normal-t", (5, 1100, 3), marks=thorough),
    ],
)
def test_a_fit_is_the_traced_one(family, shape):
    data = np.where(shares(*shape) < 0.1, np.nan, draws(*shape))
    eager, traced = ncjax.fit(data, family), jax.jit(lambda data: ncjax.fit(data, family))(data)
    assert jax.tree.structure(eager) == jax.tree.structure(traced)
    for got, expected in zip(jax.tree.leaves(eager), jax.tree.leaves(traced), strict=True):
        assert got.dtype == expected.dtype
        assert_allclose(got, expected, rtol=1e-7, atol=1e-12, strict=True)


def test_a_series_is_fitted_alike_wherever_it_lies():
    series = draws(300)
    alone, among = ncjax.fit(series), ncjax.fit([*draws(12, 5000), series, draws(20)])
    assert_allclose(among.params["beta"][12], alone.params["beta"], rtol=1e-12)


def test_series_that_wait_for_restarts_are_fitted_as_if_alone():
    data, bounds = draws(60, 60), {"beta": (0, shares(60))}
    data[::3] += 12 * (shares(20, 60) < 0.4)
    data[4], data[5, 30:] = 1, np.nan
    with pytest.warns(RuntimeWarning, match="1 of 60"):
        together = ncjax.fit(data, bounds=bounds)
    for i in (0, 1, 5, 30, 57, 59):
        alone = ncjax.fit(data[i], bounds={"beta": (0, bounds["beta"][1][i])})
        for got, expected in zip(*map(jax.tree.leaves, (together, alone)), strict=True):
            assert_allclose(np.asarray(got)[i], expected, rtol=1e-12)
    assert np.min(together.steps) == 0


@pytest.mark.parametrize("form", [list, jax.device_put])
def test_the_restarts_of_several_blocks_return_to_their_places(form, capsys):
    data = draws(10, 60) + 12 * (shares(10, 60) < 0.4) * (np.arange(10) % 3 == 0)[:, None]
    if form is list:
        data = [row[: 60 - 4 * i] for i, row in enumerate(data)]
    few = ncjax.fit(data)
    many = ncjax.fit(form(data * 120 if form is list else np.tile(data, (120, 1))), progress=True)
    assert_allclose(many.log_likelihood, np.tile(few.log_likelihood, 120), rtol=1e-12)
    assert_array_equal(many.steps, np.tile(few.steps, 120))
    assert capsys.readouterr().err.count("1,200/1,200") == 1


def test_one_law_at_many_points():
    x = draws(3, 100_001)
    assert_allclose(ncjax.NC(1, 1.0, 0.5, 2.0).log_prob(x), norm.logpdf(x, 0.5, 2.0), rtol=1e-13)


def test_narrow_and_wide_tiles_agree_and_the_wide_ones_serve_later_calls(monkeypatch):
    beta, x = shares(9000), draws(9000)
    asked, entry = [], _programs._entry
    monkeypatch.setattr(_programs, "_entry", lambda *key: asked.append(key[1]) or entry(*key))
    _sweeps._called_in_bulk.clear()
    before, whole, after = (ncjax.NC(2, beta[:n]).cdf(x[:n]) for n in (100, 9000, 100))
    assert [arguments[-1] for arguments in asked] == [32, 1024, 1024]
    assert_allclose([before, after], [np.asarray(whole)[:100]] * 2, rtol=1e-14)


def test_a_law_and_a_result_own_their_memory():
    loc = _buffers.aligned((64,), float)
    loc[:] = 0
    law = ncjax.NC(1, 1.0, loc)
    first = law.log_prob(0.0)
    loc[:] = 5
    law.log_prob(3.0)
    assert_array_equal(law.loc, 0)
    assert_allclose(first, -np.log(2 * np.pi) / 2)


def test_a_guard_against_transfers_is_not_tripped():
    law, data = ncjax.NC(1, 1.0), jax.device_put(draws(50))
    with jax.transfer_guard("disallow"):
        density, result = law.log_prob(data), ncjax.fit(data)
    assert_allclose(density, -(np.square(data) + np.log(2 * np.pi)) / 2)
    assert result.converged


def test_a_call_keeps_to_the_callers_default_device():
    with jax.default_device(device := jax.devices()[1]):
        assert ncjax.special.erfcx(1.0).devices() == {device}


def test_results_are_on_jaxs_device_though_programs_have_their_own():
    law = ncjax.NC(1, 1.0)
    results = law.log_prob(draws(9)), law.sample(KEY, 3), ncjax.fit(draws(50))
    assert {leaf.device for leaf in jax.tree.leaves(results)} == {jax.devices()[0]}
    assert _host.synchronous_device() not in jax.devices()


def test_a_users_function_may_name_jaxs_device():
    place, y = jax.device_put(0.0, jax.devices()[0]).sharding, draws(9)
    model = ncjax.Model(lambda p, x: ncjax.Normal(jax.device_put(p["mu"], place)), {"mu": 0.0})
    assert_allclose(ncjax.fit(y, model).residuals(y), y - y.mean(), atol=1e-9)


def test_a_users_function_may_hold_a_shard_map():
    mesh, y = jax.sharding.Mesh(jax.devices()[:1], ("one",)), draws(50)
    twice = jax.shard_map(lambda a: 2 * a, mesh=mesh, in_specs=jax.P(), out_specs=jax.P())
    result = ncjax.fit(y)
    expected = [2 * float(each["loc"]) for each in (result.params, result.stderr)]
    assert_allclose(result.delta_method(lambda p: twice(p["loc"])), expected, rtol=1e-12)


def test_kept_buffers_may_be_deleted():
    ncjax.special.erfcx(1.0)
    for kept in _buffers._kept_outputs.values():
        for output_buffer in kept:
            output_buffer.delete()
    assert ncjax.special.erfcx(0.0) == 1


def test_no_live_array_shares_a_buffer_that_is_written_to():
    ncjax.NC(1, 1.0).log_prob(draws(9)), ncjax.fit(draws(50))
    input_buffers = {
        input_buffer.ctypes.data for kept in _buffers._kept_inputs.values() for input_buffer in kept
    }
    live = {
        shard.data.unsafe_buffer_pointer()
        for array in jax.live_arrays()
        if array.dtype in (np.float32, np.float64)
        for shard in array.addressable_shards
    }
    assert input_buffers
    assert not input_buffers & live


def test_without_the_quick_way_to_the_device(monkeypatch):
    monkeypatch.setattr(_buffers, "_quickest_put", lambda _: _buffers._public_put)
    got = ncjax.NC(1, 1.0).log_prob(np.zeros(3, np.float32))
    assert got.dtype == np.float32
    assert_allclose(got, -np.log(2 * np.pi) / 2, rtol=1e-6)
