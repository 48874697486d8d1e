"""Compiled programs on disk. Whatever is wrong with the folder, the answer is right."""

import functools
import json
import os
import pathlib
import shutil
import subprocess
import sys

import jax
import numpy as np
import optax
import pytest
from jax.experimental import serialize_executable
from numpy.testing import assert_allclose
from scipy import special

import ncjax
from ncjax.models._model import Design
from ncjax.models._registry import _BUILT_IN, find_model
from ncjax.runtime.eager import _naming, _programs, _store
from tests.compiling import HURRY_FLAGS

SCRIPT = """
import json, sys, jax, numpy as np, ncjax
count = []
jax.monitoring.register_event_duration_secs_listener(
    lambda name, *_, **__: count.append(1) if name.endswith("backend_compile_duration") else None
)
before = dict(jax.config.values)
value = float(eval(sys.argv[1]))
assert all(jax.config.values[name] == setting for name, setting in before.items())
print(json.dumps([value, len(count)]))
"""
EXP1 = "ncjax.special.exp1(1.0)"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A folder that does not exist yet. Nothing is kept in memory, so each call is as if first."""
    monkeypatch.setenv("NCJAX_CACHE_DIR", str(tmp_path / "programs"))
    monkeypatch.setattr(_programs, "_entry", _programs._entry.__wrapped__)
    return tmp_path / "programs"


@pytest.fixture
def compiles(compilations):
    """Makes a call, checks its answer, and says whether it compiled."""

    def call():
        compilations.clear()
        assert_allclose(ncjax.special.exp1([0.5, 7.0]), special.exp1([0.5, 7.0]), rtol=1e-6)
        return bool(compilations)

    return call


def start(expression=EXP1, cwd=None, **variables):
    command = [sys.executable, "-c", SCRIPT, expression]
    environment = os.environ | {"XLA_FLAGS": HURRY_FLAGS} | variables
    return subprocess.Popen(command, stdout=subprocess.PIPE, env=environment, cwd=cwd)


def finish(process):
    """The value, and how many programs were compiled."""
    return json.loads(process.communicate(timeout=240)[0])


def test_a_program_is_kept_in_a_private_folder(folder, compiles):
    assert [compiles(), compiles()] == [True, False]
    (entry,) = folder.iterdir()
    assert (folder.stat().st_mode & 0o777, entry.stat().st_mode & 0o777) == (0o700, 0o600)


@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:-99] + bytes([b[-99] ^ 1]) + b[-98:]],
    ids=["empty", "truncated", "flipped"],
)
def test_a_damaged_entry_is_replaced(damage, folder, compiles):
    compiles()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [compiles(), compiles()] == [True, False]


def test_one_entry_cannot_stand_in_for_another(folder, compiles):
    ncjax.special.erfcx(1.0)
    (other,) = folder.iterdir()
    compiles()
    (entry,) = set(folder.iterdir()) - {other}
    shutil.copy(other, entry)
    assert compiles()


@pytest.mark.parametrize("fault", ["group", "world", "file", "owner"])
def test_what_another_user_could_write_is_not_used(fault, folder, compiles, monkeypatch, caplog):
    compiles()
    if fault == "owner":
        monkeypatch.setattr(os, "getuid", lambda: folder.stat().st_uid + 1)
    elif fault == "file":
        next(folder.iterdir()).chmod(0o666)
    else:
        folder.chmod(0o770 if fault == "group" else 0o707)
    assert compiles()
    if fault != "file":
        ncjax.special.erfcx(1.0)
        assert len(list(folder.iterdir())) == 1
        assert caplog.text.count("chmod 700") == 1


@pytest.mark.parametrize(
    ("module", "name"),
    [
        (_store.tempfile, "mkstemp"),  # A read-only disk.
        (os, "replace"),  # A full one.
        (serialize_executable, "serialize"),
        (serialize_executable, "deserialize_and_load"),
    ],
)
def test_a_failure_only_costs_a_compilation(module, name, folder, compiles, monkeypatch):
    def fail(*_, **__):
        raise OSError("it failed")

    monkeypatch.setattr(module, name, fail)
    assert [compiles(), compiles()] == [True, True]
    assert not list(folder.glob("draft*"))


def fail_when_loaded(monkeypatch, how):
    """Stored programs load, and then raise when they are called or when they are waited for."""

    class Failing:
        def block_until_ready(self, *_):
            raise jax.errors.JaxRuntimeError("NOT_FOUND: Function fusion not found")

    run = Failing().block_until_ready if how == "called" else lambda *_: [Failing()]
    monkeypatch.setattr(serialize_executable, "deserialize_and_load", lambda *_, **__: run)


@pytest.mark.parametrize("how", ["called", "waited for"])
def test_a_program_that_loads_and_then_fails_is_replaced(how, folder, compiles):
    compiles()
    (entry,) = folder.iterdir()
    before = entry.read_bytes()
    with pytest.MonkeyPatch.context() as patch:
        fail_when_loaded(patch, how)
        assert compiles()
    assert entry.read_bytes() != before
    assert not compiles()


@pytest.mark.thorough
def test_a_fit_and_draws_recover_where_nothing_can_be_deleted(folder, monkeypatch, rng):
    data, key = rng.normal(size=(1500, 20)), jax.random.key(0)
    draws = ncjax.NC(1, 1.0).sample(key, 3)
    ncjax.fit(data, "normal")

    def refuse(*_, **__):
        raise PermissionError

    fail_when_loaded(monkeypatch, "waited for")
    monkeypatch.setattr(pathlib.Path, "unlink", refuse)
    monkeypatch.setattr(_programs, "_entry", functools.cache(_programs._entry))
    assert_allclose(ncjax.fit(data, "normal").params["loc"], data.mean(-1), atol=1e-6)
    assert_allclose(ncjax.NC(1, 1.0).sample(key, 3), draws, rtol=0)


def test_a_fresh_programs_failure_is_raised(folder, monkeypatch):
    def fail(*_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED")

    ncjax.special.exp1(1.0)
    monkeypatch.setattr(jax.stages.Compiled, "__call__", fail)
    with pytest.raises(jax.errors.JaxRuntimeError, match="RESOURCE_EXHAUSTED"):
        ncjax.special.exp1(1.0)


@pytest.mark.parametrize(
    "unknown",
    [{"xla_cpu_no_such_option": 1}, {"xla_cpu_enable_fast_math": "maybe", "xla_none": True}],
)
def test_options_that_xla_refuses_are_left_out(unknown, monkeypatch):
    asked, usual = [], jax.stages.Lowered.compile
    monkeypatch.setattr(
        jax.stages.Lowered, "compile", lambda *both: asked.append(both[1]) or usual(*both)
    )
    known = {"xla_disable_hlo_passes": "no-such-pass"}
    lowered = jax.jit(lambda x: x + 1).lower(1.0)
    assert _programs.compile_with(lowered, unknown | known)(2.0) == 3
    assert asked[-1] == known


def test_a_method_compiles_without_an_unknown_option(folder, compiles, monkeypatch):
    monkeypatch.setattr(_programs.Optimisation, "_wanted", lambda _: {"xla_cpu_no_such_option": 1})
    assert [compiles(), compiles()] == [True, False]


def test_the_folder_can_be_turned_off_or_be_impossible(folder, compiles, monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    for setting in ("", str(tmp_path / "file" / "programs")):
        monkeypatch.setenv("NCJAX_CACHE_DIR", setting)
        assert [compiles(), compiles()] == [True, True]
    assert [path.name for path in tmp_path.iterdir()] == ["file"]
    monkeypatch.delenv("NCJAX_CACHE_DIR")
    compiles()
    assert len(list((tmp_path / "ncjax").iterdir())) == 1


def test_those_used_longest_ago_go_first(folder, monkeypatch):
    monkeypatch.setattr(_store, "MOST_BYTES", 3500)
    for age, name in enumerate("abc"):
        _store.write(name, bytes(1000))
        os.utime(folder / f"{name}.program", (age, age))
    (folder / "notes.txt").write_bytes(bytes(5000))
    assert _store.read("a") == bytes(1000)
    _store.write("d", bytes(1000))
    assert sorted(path.stem for path in folder.iterdir()) == ["a", "c", "d", "notes"]


def test_a_name_covers_all_that_changes_a_program(monkeypatch):
    names = [_naming.stored_name("x"), _naming.stored_name("y")]
    with jax.enable_x64(False):
        names.append(_naming.stored_name("x"))
    with jax.default_matmul_precision("bfloat16"):
        names.append(_naming.stored_name("x"))
    for change in (
        functools.partial(monkeypatch.setenv, "XLA_FLAGS", "--xla_cpu_enable_fast_math=true"),
        functools.partial(monkeypatch.setattr, _naming, "_processor", lambda: "another"),
        functools.partial(monkeypatch.setattr, jax, "__version__", "99"),
        functools.partial(monkeypatch.setattr, _naming.jaxlib, "__version__", "99"),
    ):
        change()
        names.append(_naming.stored_name("x"))
    assert len(set(names) - {None}) == len(names)


@pytest.mark.parametrize(
    ("setting", "matters"),
    [
        ("jax_softmax_custom_jvp", True),
        ("jax_high_dynamic_range_gumbel", True),
        ("jax_disable_most_optimizations", True),  # It is no attribute of `jax.config`.
        *[("jax_accurate_default_erfc", True)] * ("jax_accurate_default_erfc" in jax.config.values),
        ("jax_log_compiles", False),
        ("jax_enable_compilation_cache", False),
    ],
)
def test_any_setting_is_in_the_name_unless_known_to_be_harmless(setting, matters):
    value, before = jax.config.values[setting], (_naming.stored_name("x"), _naming.settings())
    jax.config.update(setting, not value)
    try:
        after = _naming.stored_name("x"), _naming.settings()
    finally:
        jax.config.update(setting, value)
    assert [one != other for one, other in zip(before, after, strict=True)] == [matters] * 2


@pytest.mark.thorough
def test_flags_that_xla_read_and_that_were_then_unset_are_in_the_name():
    code = """
import os, jax
from ncjax.runtime.eager._naming import stored_name
jax.devices()
os.environ["XLA_FLAGS"] = ""
print(stored_name("x"))
"""

    def name_with(flags):
        environment = os.environ | {"XLA_FLAGS": flags}
        return subprocess.check_output([sys.executable, "-c", code], env=environment, timeout=240)

    assert name_with("--xla_cpu_enable_fast_math=true") != name_with("")


def test_every_model_of_ours_has_its_own_name():
    templates = set()
    for family in _BUILT_IN:
        designs = [Design(), Design(covariates=1), Design(covariates=2)][
            : 1 if family.startswith(("exp-lomax", "garch-", "gjr-")) else 3
        ]
        if family.startswith("mv-"):
            designs = [Design(event_shape=(2,)), Design(event_shape=(3,))]
        templates |= {find_model(family, design).template()[0] for design in designs}
    assert len({_naming.stored_name(model) for model in templates} - {None}) == len(templates)


def test_a_users_code_is_never_stored(folder):
    class Doubled(ncjax.NC):
        @property
        def unit(self):
            return 2 * self.scale

    assert Doubled(1, 1.0).log_prob(0.0) == pytest.approx(-np.log(8 * np.pi) / 2)
    assert ncjax.fit(ncjax.datasets.athletes(), "normal", optimizer=optax.adam(0.1)).converged
    assert not folder.exists()


@pytest.mark.parametrize("change", ["function", "code", "constant", "override"])
def test_patched_code_is_not_stored(change, folder, compiles):
    module = sys.modules["ncjax.special._gamma"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            *{
                "function": (module, "log_gamma_ratio", lambda x, a: x),
                "code": (module.log_gamma_ratio, "__code__", (lambda x, a: x).__code__),
                "constant": (sys.modules["ncjax.numerics._quadrature"], "DOUBLE_DEPTH", 3.0),
                "override": (ncjax.StudentT, "_log_normaliser", lambda self: 0.0),
            }[change]
        )
        assert compiles()
    assert compiles()
    assert not folder.exists()


@pytest.mark.thorough
def test_two_processes_at_once_then_an_edited_checkout(folder, tmp_path):
    truth = pytest.approx(special.exp1(1.0), rel=1e-6)
    assert finish(start("0"))[1] == 0
    assert not folder.exists()  # Importing writes nothing.
    assert [finish(process)[0] for process in [start(), start()]] == [truth] * 2
    assert finish(start()) == [truth, 0]

    copy = shutil.copytree(pathlib.Path(ncjax.__file__).parent, tmp_path / "checkout" / "ncjax")
    source = copy / "special" / "_exponential_integral.py"
    source.write_bytes(source.read_bytes().replace(b"_series(small))", b"2 * _series(small))"))
    assert finish(start(cwd=copy.parent))[0] / 2 == truth


@pytest.mark.thorough
@pytest.mark.parametrize(
    "expression",
    [
        # LAPACK must be found before this is run.
        "ncjax.MultivariateNC(1, 0.5, [0, 0], np.eye(2)).log_prob(np.ones((300, 2))).item(0)",
        "ncjax.compare(ncjax.datasets.athletes()).aic['nc2']",
    ],
)
def test_a_new_process_compiles_nothing(expression, folder):
    (value, first), (again, second) = (finish(start(expression)) for _ in range(2))
    assert (again, first > 0, second) == (value, True, 0)


@pytest.mark.thorough
def test_a_program_from_jaxs_own_cache(folder, tmp_path):
    variables = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    value, _ = finish(start(**variables))
    shutil.rmtree(folder)
    assert finish(start(**variables))[0] == value
    assert finish(start()) == [value, 0]
