"""A pytest plugin for the suite's main cost: it hurries XLA, shares programs, and counts them.

- A test marked `optimised` gets XLA's usual optimisation, as users do.
- Any other test takes such an eager program if the store has it, and otherwise has XLA hurry:
  that is, compile without optimisation.
- The store is in pytest's cache folder. Workers share it, and so do runs until `make test`.
"""

import contextlib
import gc
import os
import pathlib

import jax
import pytest
from jax._src import compiler

from ncjax.runtime.eager import _programs, _source, _store


def accepted(**options):
    """Those of XLA's options that this jaxlib knows. In XLA_FLAGS, any other would be fatal."""
    known = {}
    for name, value in options.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: 0).lower().compile({name: value})
            known[name] = value
    return known


# These cut the time to compile by about two thirds.
HURRY = accepted(xla_backend_optimization_level=0)
if jax.__version_info__ < (0, 11):
    HURRY |= accepted(xla_cpu_use_fusion_emitters=False)
# No core is idle, so compiling a program in parts would only add work.
IN_ONE_PART = accepted(xla_cpu_parallel_codegen_split_count=1)
# For a process that a test starts.
HURRY_FLAGS = " ".join(f"--{k}={str(v).lower()}" for k, v in (HURRY | IN_ONE_PART).items())
# Each program maps memory, and XLA crashes at Linux's limit of 65,530 maps to a process.
MOST_MAPS = 35_000
COSTLIEST_SHOWN = 15

is_hurried = False
seconds_compiling = []  # For each program since the last report of a test.


class SharedEntry(_programs._Entry):
    """An eager program, stored apart if it is hurried."""

    def _rename_if_hurried(self):
        if is_hurried and self._name:
            self._name = self._name.removesuffix("-hurried") + "-hurried"

    def _start_loading(self):
        super()._start_loading()
        if is_hurried and not self._is_loaded:
            self._rename_if_hurried()
            super()._start_loading()

    def _start_compiling(self):
        """Trace ncjax's own code under strict promotion, whichever test needs it first."""
        self._rename_if_hurried()
        if not self._name:
            return super()._start_compiling()
        with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
            return super()._start_compiling()


def compile_options(*args, env_options_overrides=None, usual=compiler.get_compile_options, **rest):
    """JAX has no public way to change XLA's options for every program, in a running process."""
    options = (env_options_overrides or {}) | (HURRY if is_hurried else {}) | IN_ONE_PART
    return usual(*args, env_options_overrides=options, **rest)


def note_compilation(event, seconds, **_):
    if event.endswith("backend_compile_duration"):
        seconds_compiling.append(seconds)


def forget_programs():
    jax.clear_caches()
    _programs._entry.cache_clear()
    gc.collect()


def pytest_addoption(parser):
    parser.addoption("--programs", action="store_true", help="list the tests that compile most")


def pytest_configure(config):
    os.environ["NCJAX_CACHE_DIR"] = str(config.rootpath / ".pytest_cache" / "programs")
    _store.MOST_BYTES *= 8
    # Giving each operation its Python traceback takes a tenth of the time, and changes no code.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    _programs._Entry, compiler.get_compile_options = SharedEntry, compile_options
    settings = _programs.remembered_settings
    _programs.remembered_settings = lambda: (settings(), is_hurried)
    jax.monitoring.register_event_duration_secs_listener(note_compilation)


def pytest_collection_finish():
    """Make garbage collection rare, since it would search all the objects in JAX's caches."""
    gc.freeze()
    gc.set_threshold(100_000, 20, 100)


def may_hurry(item):
    return item.get_closest_marker("optimised") is None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The optimised tests go first, so that the others can use their programs.

    Neighbouring tests need the same programs. So unless they name a group, one worker takes them.
    """
    items.sort(key=may_hurry)
    for item in items:
        if item.get_closest_marker("xdist_group") is None:
            name = item.module.__name__ + ("" if may_hurry(item) else " optimised")
            item.add_marker(pytest.mark.xdist_group(name))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    global is_hurried
    was_hurried, is_hurried = is_hurried, may_hurry(item)
    maps = pathlib.Path("/proc/self/maps")
    is_full = maps.exists() and maps.read_bytes().count(b"\n") > MOST_MAPS
    # JAX's own caches do not know which of their programs were hurried.
    if is_full or (was_hurried and not is_hurried):
        forget_programs()
    digest = _source._digest
    try:
        return (yield)
    finally:
        # A program was built from patched code, which turned the store off. The patch is undone.
        if _source._digest != digest:
            forget_programs()
            _source._digest = digest


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    report.seconds_compiling = seconds_compiling.copy()  # It travels from a worker with the report.
    seconds_compiling.clear()
    return report


def pytest_terminal_summary(terminalreporter, config):
    by_test = {}
    for reports in terminalreporter.stats.values():
        for report in reports:
            if seconds := getattr(report, "seconds_compiling", None):
                by_test.setdefault(report.nodeid.partition("@")[0], []).extend(seconds)
    if config.getoption("programs"):
        for name in sorted(by_test, key=lambda name: -sum(by_test[name]))[:COSTLIEST_SHOWN]:
            terminalreporter.line(f"{sum(by_test[name]):5.0f} s {len(by_test[name]):4}  {name}")
    seconds = [each for test in by_test.values() for each in test]
    terminalreporter.line(f"XLA compiled {len(seconds):,} programs in {sum(seconds):,.0f} s.")
