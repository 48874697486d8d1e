"""A thread that outlives the main one computes, and a forked child computes or says why not."""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ncjax
from ncjax.runtime.eager import _host
from tests.compiling import HURRY_FLAGS

SETUP = """
import json, multiprocessing, threading, warnings, jax, numpy as np
warnings.simplefilter("ignore")
x = np.zeros(300_000)

def report(call):
    try:
        print(json.dumps(bool(call())), flush=True)
    except RuntimeError as error:
        print(json.dumps(str(error)), flush=True)

def density():
    import ncjax
    return np.allclose(ncjax.NC(1, 1.0).log_prob(x), -np.log(2 * np.pi) / 2)

def in_child(*calls):
    child = multiprocessing.get_context("fork").Process(target=lambda: [*map(report, calls)])
    child.start()
    child.join(120)
    child.kill()
"""
needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")


def reports(code):
    environment = os.environ | {"XLA_FLAGS": HURRY_FLAGS}
    output = subprocess.check_output([sys.executable, "-c", SETUP + code], env=environment)
    return [json.loads(line) for line in output.splitlines()]


@needs_fork
def test_children_and_a_late_thread():
    early, *late, thread = reports("""
import ncjax
in_child(density)
key, law = jax.random.key(0), ncjax.NC(1, 1.0)
in_child(
    density,
    lambda: ncjax.fit(x),
    lambda: ncjax.garch.fit(x),
    lambda: law.sample(key),
    lambda: ncjax.special.erfcx(1.0),
)
threading.Thread(target=lambda: (threading.main_thread().join(), report(density))).start()
""")
    assert early is True
    assert ["use spawn" in message for message in late] == [True] * 5
    assert thread is True


@pytest.mark.thorough
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux lists a process's threads")
def test_a_child_that_is_the_first_to_import_ncjax():
    (message,) = reports("jax.devices(); in_child(density)")
    assert "use spawn" in message


def test_a_fit_when_pools_take_no_more_work(monkeypatch, rng):
    data = rng.standard_t(4, (1100, 30))
    usual = ncjax.fit(data)

    def refuse(*_):
        raise RuntimeError("cannot schedule new futures after interpreter shutdown")

    monkeypatch.setattr(ThreadPoolExecutor, "submit", refuse)
    assert_allclose(ncjax.fit(data).log_likelihood, usual.log_likelihood, rtol=0)
    assert np.isfinite(usual.log_likelihood).all()
    assert not getattr(_host._thread, "is_worker", False)
