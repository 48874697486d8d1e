"""NUTS for the athletes' heights under NC(1)."""

import jax
import numpyro
from numpyro import distributions, infer

import ncjax
from ncjax.interop.numpyro import to_numpyro


def model(heights):
    beta = numpyro.sample("beta", distributions.Uniform(0, 1))
    loc = numpyro.sample("loc", distributions.Normal(170, 20))
    scale = numpyro.sample("scale", distributions.LogNormal(2, 1))
    with numpyro.plate("athletes", len(heights)):
        numpyro.sample("height", to_numpyro(ncjax.NC(1, beta, loc, scale)), obs=heights)


mcmc = infer.MCMC(
    infer.NUTS(model, target_accept_prob=0.9), num_warmup=500, num_samples=1000, progress_bar=False
)
mcmc.run(jax.random.key(0), ncjax.datasets.athletes())
mcmc.print_summary()
