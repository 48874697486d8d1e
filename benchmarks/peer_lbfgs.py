"""`optax.lbfgs` run to convergence, as a JAX user would fit a model by hand."""

import jax
import jax.numpy as jnp
import optax


def minimise(loss, start):
    optimizer, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(loss)

    def step(carry):
        p, state = carry
        value, grad = value_and_grad(p, state=state)
        updates, state = optimizer.update(grad, state, p, value=value, grad=grad, value_fn=loss)
        return p + updates, state

    def unfinished(carry):
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < 100) & (jnp.linalg.norm(grad) > 1e-6))

    return jax.lax.while_loop(unfinished, step, (start, optimizer.init(start)))[0]
