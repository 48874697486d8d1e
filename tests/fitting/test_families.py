"""What the fit of every family does. A new family is tested here as soon as it is registered."""

import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ncjax
from ncjax.models._registry import _BUILT_IN, find_model

# NC(2) stands for every order, since they share one program.
FAMILIES = sorted(name for name in _BUILT_IN if not re.search(r"^(garch|gjr)-|nc(?!2$)\d", name))


@pytest.mark.parametrize("family", FAMILIES)
def test_a_fit_is_a_maximum_of_its_laws_likelihood(family, rng):
    model = find_model(family)
    # In five dimensions, NC(2) has a negative df. The others share their programs at two.
    event_shape = (5 if family == "mv-nc2" else 2,) * model.event_rank
    data = 1 + 2 * rng.standard_t(5, (300, *event_shape))
    data = rng.pareto(2, 300) if family == "exp-lomax" else data
    result = ncjax.fit(data, family)
    assert result.converged
    params, errors = jax.device_get((result.params, result.stderr))

    def log_likelihood(params):
        return np.sum(np.asarray(model.distribution(params).log_prob(data)))

    peak = log_likelihood(params)
    assert_allclose(result.log_likelihood, peak, rtol=1e-10)
    free = [(name, at) for name in params for at in np.ndindex(params[name].shape)]
    free = [(name, at) for name, at in free if errors[name][at] > 0]
    assert len(free) >= 2
    for name, at in free:
        for side in (-1, 1):
            moved = params[name].copy()
            moved[at] += side * min(errors[name][at], abs(moved[at])) / 100
            assert log_likelihood(params | {name: moved}) < peak, name
