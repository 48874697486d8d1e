"""`walk_forward`, and the choice of the first variance."""

import jax
import numpy as np
import pandas as pd
import pytest
from arch import arch_model
from numpy.testing import assert_allclose, assert_array_equal

import ncjax
from ncjax import garch
from tests.volatility import oracle

Y = oracle.path(np.random.default_rng(8), (2, 730))
FRAME = pd.DataFrame(Y.T, pd.bdate_range("2020-01-01", periods=730), ["a", "b"])


def scales(y, **options):
    return np.asarray(garch.walk_forward(y, "t", **{"window": 500, "step": 100} | options).scale)


def test_each_day_has_the_last_refits_law():
    got = scales(FRAME)
    assert got.shape == (2, 230)
    for first in (0, 100, 200):
        seen = Y[1, first : first + 500]
        params = {name: float(value) for name, value in garch.fit(seen, "t").params.items()}
        df, start = params.pop("df"), np.mean((seen - params["mu"]) ** 2)
        h = oracle.variances(Y[1, first : first + 600], **params, start=start)[500:-1]
        assert_allclose(got[1, first : first + 100], np.sqrt(h * (df - 2) / df), rtol=1e-10)
    assert_array_equal(scales(Y.T, axis=0), got)
    assert_array_equal(scales(Y[1], step=10**6)[:100], got[1, :100])


def test_the_laws_are_ready_for_a_backtest():
    laws = garch.walk_forward(FRAME, "t", window=500, step=115)
    named, plain = (ncjax.finance.backtest(y, laws) for y in (FRAME.iloc[500:, ::-1], Y[:, 500:]))
    assert_array_equal(named.log_score, np.asarray(plain.log_score)[::-1])


@pytest.mark.parametrize("day", [500, 599, 600, 728])
def test_a_day_changes_no_law_until_after_it(day):
    before, after = scales(Y), scales(np.where(np.arange(730) == day, -9.0, Y))
    assert_array_equal(after[:, : day - 499], before[:, : day - 499])
    assert np.all(after[:, day - 499] != before[:, day - 499])


def test_failed_refits_give_nan_and_one_warning():
    with pytest.warns(RuntimeWarning, match="failed to fit") as caught:
        late = scales(FRAME.assign(a=FRAME["a"].where(np.arange(730) >= 560)))
    assert len(caught) == 1
    assert_array_equal(np.isnan(late[0]), np.arange(230) < 200)
    assert_array_equal(late[1], scales(Y)[1])
    with pytest.warns(RuntimeWarning, match="failed to fit"):
        assert np.isnan(scales(Y, max_steps=1)).all()


def test_wrong_calls():
    with pytest.raises(ValueError, match="a day to forecast"):
        scales(Y, window=730)
    with pytest.raises(TypeError, match="weights"):
        scales(Y, weights=Y)
    for start, message in (("mean", "backcast"), (-1.0, "start")):
        with pytest.raises(ValueError, match=message):
            garch.fit(Y, start=start)


@pytest.mark.thorough
@pytest.mark.optimised
def test_the_start_can_be_archs():
    peers = [arch_model(y, dist="t").fit(disp="off") for y in Y]
    estimates = np.array([peer.params for peer in peers]).T
    fixed = dict(zip(("mu", "omega", "arch", "garch", "df"), estimates, strict=True))
    at_theirs = garch.fit(Y, "t", start="backcast", fixed=fixed)
    assert_allclose(at_theirs.log_likelihood, [peer.loglikelihood for peer in peers], rtol=1e-11)
    ours = garch.fit(FRAME, "t", start="backcast")
    assert_allclose(np.asarray(ours.log_likelihood) - at_theirs.log_likelihood, 0, atol=1e-4)

    given = garch.fit(FRAME, "t", start={"b": 9.0, "a": 4.0})
    assert_allclose(given.distribution.start, [4, 9], rtol=1e-12)
    params = {name: float(value) for name, value in given["b"].params.items()}
    assert_allclose(given.log_likelihood[1], oracle.terms(Y[1], **params).sum(), rtol=1e-12)
    assert_array_equal(
        ncjax.bootstrap(given, jax.random.key(0), 2).estimates["start"][:, 0], [4, 9]
    )
    # Each window has its own backcast, and a failed series its usual status.
    first = garch.fit(Y[:, 100:600], "t", start="backcast").distribution.predict(Y[:, 100:700])
    assert_allclose(scales(Y, start="backcast")[:, 100:200], first[:, 500:-1].scale, rtol=1e-9)
    with pytest.warns(RuntimeWarning, match="failed to fit"):
        bad = garch.fit([np.zeros(50), Y[0, :0]], "t", start="backcast")
    assert bad.status.tolist() == [ncjax.Status.DEGENERATE, ncjax.Status.TOO_FEW]
