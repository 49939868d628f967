"""Refuse an optax transformation that would do more than choose the way to the optimum.

The solver runs an optimizer on a rescaled step from the last estimate, and not on θ. So weight
decay, a constraint or a frozen parameter would act on that step, and leave θ at the plain optimum.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxdpro._errors import InputError, listed, warn
from jaxdpro.fitting.penalties import PenaltyRule
from jaxdpro.models.bound import Binding
from jaxdpro.runtime.compiling import float64_scope, tuned_jit

# Enough steps for a schedule to leave zero, or for accumulated gradients to be applied.
_STEPS = 64
# Each trial gives every parameter this value, and this gradient.
_TRIALS = ((0.0, 0.0), (1.0, 0.0), (-1.0, 0.0), (1.0, 1.0), (1.0, -1.0))
# Decay as a share of a step: what is rounding, and what is too slight to have been meant as a
# penalty. The defaults of optax's adamw and lion are below the second.
_NO_DECAY, _SLIGHT_DECAY = 1e-9, 2e-3


@functools.partial(tuned_jit, static=("optimizer",), runs_once=True)
def _moves(optimizer: Any, template: PyTree) -> Float[Array, "trials p"]:
    """How far the optimizer takes each parameter in each of the trials."""
    flat, unravel = ravel_pytree(template)
    solver = optax.with_extra_args_support(optimizer)

    def of_trial(trial: Array) -> Array:
        start, gradient = (unravel(jnp.full_like(flat, value)) for value in trial)

        def loss(theta: PyTree) -> Array:
            return 1 + trial[1] * (ravel_pytree(theta)[0] - trial[0]).sum()

        def step(number: Array, walk: tuple[PyTree, Any]) -> tuple[PyTree, Any]:
            theta, state = walk
            updates, after = solver.update(
                gradient, state, theta, value=jnp.ones(()), grad=gradient, value_fn=loss
            )
            return optax.apply_updates(theta, updates), optax.tree.cast_like(after, state)

        end = jax.lax.fori_loop(0, _STEPS, step, (start, solver.init(start)))[0]
        return ravel_pytree(end)[0] - trial[0]

    return jax.lax.map(of_trial, jnp.array(_TRIALS))


@float64_scope()
def check_optimizer(optimizer: Any, rule: PenaltyRule, binding: Binding) -> None:
    if optimizer is None:
        return
    if not isinstance(optimizer, optax.GradientTransformation):
        raise InputError("`optimizer` must be an optax transformation, such as optax.adam(0.05).")
    if rule.shrinkage is not None and rule.shrinkage.l1:
        raise InputError("A lasso is solved by its own proximal steps. Leave out `optimizer`.")
    if not binding.parameter_names:
        return
    try:
        at_zero, *without_gradient, down, up = np.asarray(_moves(optimizer, binding.init))
    except Exception as error:
        raise InputError(f"`optimizer` failed on theta: {type(error).__name__}: {error}") from error
    reach = np.abs(up - down) / 2
    if (frozen := reach == 0).any() and not frozen.all():
        names = listed(np.array(binding.parameter_names)[frozen].tolist())
        raise InputError(
            f"`optimizer` holds {names} fixed, which it cannot do here, since it runs on rescaled "
            "parameters. Write the fixed values into your function, and take them out of `init`."
        )
    drift = np.abs(without_gradient - at_zero).max(0)  # any added noise is the same in each trial
    if (drift > _SLIGHT_DECAY * reach + _NO_DECAY).any():
        raise InputError(
            "`optimizer` has weight decay or a constraint, which cannot act on theta, since it "
            "runs on rescaled parameters. For decay, pass penalty=ridge(strength). For a "
            "constraint, write it into your function, as with jnp.exp."
        )
    if (drift > _NO_DECAY).any():
        warn(["The slight weight decay of `optimizer` has no effect. Use penalty=ridge(strength)."])
