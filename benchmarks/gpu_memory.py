"""Compile for an A100 with XLA's GPU compiler, and check each program's temporaries.

It needs no GPU, and runs nothing. `make check-gpu` installs the compiler. Any arguments are regular
expressions that pick cases by name.
"""

import concurrent.futures
import os
import re
import sys
import time

# The CUDA plugin is wanted for its compiler alone, which must not try its kernels on a device.
os.environ |= {"JAX_PLATFORMS": "cpu", "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1"}
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_gpu_autotune_level=0"
# Memory is laid out before machine code is made, so that code need not be optimised.
os.environ["XLA_FLAGS"] += " --xla_gpu_disable_gpuasm_optimizations=true"

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import ncjax
from ncjax import finance

jax.config.update("jax_traceback_in_locations_limit", 0)  # Tracebacks only cost time here.
GIB, LIMIT = 2**30, 4
# An A100 of 40 GB, as the text of XLA's GpuTargetConfigProto.
TARGET = """
platform_name: "CUDA"
device_description_str: "A100"
dnn_version_info { major: 9 minor: 7 }
runtime_version { major: 13 }
gpu_device_info {
  cuda_compute_capability { major: 8 }
  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41
  device_memory_size: 42000000000  memory_bandwidth: 1555000000000  l2_cache_size: 41943040
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
}"""
# Each input is at least as large as the limit, so a single copy of it would fail.
SERIES, POINTS = (2**22, 256), (2**30,)
KEY = np.zeros(2, np.uint32)


def decays(y):
    x = jnp.linspace(0, 5, y.shape[-1])
    return ncjax.curve_fit(lambda x, a, b: a * jnp.exp(-b * x), x, y, [1, 1]).params


AR1 = ncjax.Model(
    lambda p, x, last: ncjax.Normal(p["phi"] * last, p["scale"]),
    {"phi": 0.0, "scale": 1.0},
    bounds={"phi": (-1, 1), "scale": (0, None)},
    initial_state=lambda p: 0.0,
    next_state=lambda p, last, y, x: y,
)


def fit(family, **options):
    return lambda y: ncjax.fit(y, family, **{name: of(y) for name, of in options.items()}).params


def gradient(function):
    return jax.grad(lambda x: sum(leaf.sum() for leaf in jax.tree.leaves(function(x))))


def cases():
    """By name: a function of one array, that array's shape and its dtype."""
    families = ["nc2", "t", "normal-t", "normal", "double-t", "exp-lomax"]
    families += ["two-piece-nc2", "two-piece-t", "two-piece-normal-t"]
    listed = {f"fit {family}": (fit(family), SERIES) for family in families}
    listed |= {f"fit {f}": (fit(f), (2**19, 256, 10)) for f in ("mv-nc2", "mv-t", "mv-normal-t")}
    listed |= {
        "fit nc2, short series": (fit("nc2"), (2**24 + 1, 60)),
        "fit nc2, long series": (fit("nc2"), (100, 10**7)),
        "fit nc2, covariates": (fit("nc2", covariates=lambda y: y[:3].T), SERIES),
        "fit nc2, censored": (fit("nc2", censored=lambda y: y[0] > 1), SERIES),
        "gradient of fit normal-t": (gradient(fit("normal-t")), SERIES),
        "garch.fit nc2": (lambda y: ncjax.garch.fit(y, leverage=True).params, SERIES),
        "fit of a Model with a state": (fit(AR1), SERIES),
        "curve_fit": (decays, SERIES),
        "gradient of fit mv-t": (gradient(fit("mv-t")), (2**19, 256, 10)),
    }
    methods = {
        "log_prob": lambda law: law.log_prob(1.0),
        "cdf": lambda law: law.cdf(1.0),
        "icdf": lambda law: law.icdf(0.1),
        "sample": lambda law: law.sample(jax.random.wrap_key_data(KEY)),
        "crps": lambda law: law.crps(1.0),
        "excess_kurtosis": lambda law: law.excess_kurtosis(),
        "log_mgf": lambda law: law.log_mgf(1.0),
        "characteristic_function": lambda law: law.characteristic_function(1.0).real,
        "expected_shortfall": finance.expected_shortfall,
        "european_option": lambda law: finance.european_option(law, 1.0, 1.0, 0.0, 1.0),
    }
    for name, method in methods.items():
        # With its value beside it, a gradient's program holds the method's own too.
        def both(beta, method=method):
            return jax.value_and_grad(lambda beta: method(ncjax.NormalT(2.7, beta)).mean())(beta)

        listed[f"gradient of {name}"] = both, (2**27,)
    listed |= {
        "crps, double t": (lambda df: ncjax.DoubleT(df, 3.0).crps(1.0), POINTS),
        "icdf, shared parameters": (lambda p: ncjax.NC(2, 0.3).icdf(p), POINTS),
        "log_prob, multivariate": (
            lambda x: ncjax.MultivariateNC(2, 0.3, jnp.zeros(8), jnp.eye(8)).log_prob(x),
            (2**27, 8),
        ),
    }

    def sums(beta):
        return finance.expected_shortfall(ncjax.Sum(ncjax.NC(2, beta), 10))

    def mixtures(loc):
        return ncjax.Mixture(ncjax.NC(2, 0.1, loc), jnp.zeros(3)).crps(1.0)

    # The sum takes minutes to compile, so it goes first, and the other thread does the rest.
    listed = {"gradient of a sum's shortfall": (gradient(sums), (2**22,))} | listed
    listed["gradient of a mixture's crps"] = gradient(mixtures), (2**24, 3)
    listed = {name: (*case, np.float32) for name, case in listed.items()}
    for name in ("fit normal-t", "gradient of crps"):
        listed[f"{name}, float64"] = *listed[name][:2], np.float64
    return listed


def main():
    jax.devices()  # This loads the plugin.
    topology = topologies.get_topology_desc(platform="cuda", target_config=TARGET, topology="1x1x1")
    place = jax.NamedSharding(jax.sharding.Mesh(topology.devices, ("gpu",)), jax.P())
    print("| Program | Input | Temporaries, GiB | Compiling, s |\n|---|---|---|---|")
    chosen = {
        name: case
        for name, case in cases().items()
        if not sys.argv[1:] or any(re.search(pattern, name) for pattern in sys.argv[1:])
    }

    def measure(name):
        function, shape, dtype = chosen[name]
        with jax.enable_x64(dtype == np.float64):
            lowered = jax.jit(function).lower(jax.ShapeDtypeStruct(shape, dtype, sharding=place))
        start = time.perf_counter()
        size = lowered.compile().memory_analysis().temp_size_in_bytes / GIB
        sizes, seconds = " × ".join(f"{length:,}" for length in shape), time.perf_counter() - start
        print(f"| {name} | {sizes} | {size:.2f} | {seconds:.0f} |", flush=True)
        return size

    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        worst = max(pool.map(measure, chosen), default=LIMIT)
    if worst >= LIMIT:
        sys.exit(f"no case was picked, or one needs {LIMIT} GiB of temporaries or more")


if __name__ == "__main__":
    main()
