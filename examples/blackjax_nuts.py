"""BlackJAX keeps the gradient in its state, so storing it costs nothing."""

import blackjax
import jax
import jax.numpy as jnp

import postmarg


def log_density(position):
    return -(position["x"] ** 2) / 2 - 2 * (position["y"] - position["x"] ** 2 / 2) ** 2


def chain(key):
    warm_up, keys = jax.random.fold_in(key, 0), jax.random.split(key, 1000)
    adaptation = blackjax.window_adaptation(blackjax.nuts, log_density, target_acceptance_rate=0.95)
    (state, parameters), _ = adaptation.run(warm_up, {"x": jnp.zeros(()), "y": jnp.zeros(())}, num_steps=500)
    step = blackjax.nuts(log_density, **parameters).step
    return jax.lax.scan(lambda state, key: (step(key, state)[0],) * 2, state, keys)[1]


states = jax.vmap(chain)(jax.random.split(jax.random.key(1), 4))
result = postmarg.marginals(states.position, gradients=states.logdensity_grad)
print("Density of x at 0, exactly 0.398942:", result["x"].pdf(0))
