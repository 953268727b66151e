"""Keeping a model's parameters in bounds, and some of them fixed, while Optax trains it."""

from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike

from jaxtraffic.errors import InputError
from jaxtraffic.kinetic.model import Model
from jaxtraffic.kinetic.parameters import leaf_names

# As a fraction of the top speed. It is well above float32's round-off.
_SMALLEST_SPEED_GAP = 1e-4
_SMALLEST_POSITIVE = 1e-12


def constrain(
    *,
    fixed: Iterable[str] = (),
    bounds: Mapping[str, tuple[ArrayLike, ArrayLike]] | None = None,
) -> optax.GradientTransformation:
    """An Optax transformation that shortens each step so that the `Model` stays valid.

    Put it last in `optax.chain`, and pass the model to `update`. α and κ stay from 0 to 1, γ, η
    and the lengths stay positive, and the speeds keep their order.

    Parameters go by these names: "alpha", "gamma", "eta", "kappa", "headway", "speeds", and for
    each vehicle one like "car_length". A module's are like "law.scale" or "car_law.scale", and
    "law" is all of its own.

    Args:
        fixed: The parameters that keep their values.
        bounds: The lowest and highest value of some parameters, in their own units. Those of an
            array, such as "speeds" in km/h, are numbers or arrays.

    Example:
        >>> import jax, optax
        >>> model = jt.Model.paper()
        >>> limits = jt.constrain(fixed=["speeds"], bounds={"truck_length": (8, 20)})
        >>> optimiser = optax.chain(optax.sgd(100.0), limits)
        >>> slopes = jax.tree.map(lambda x: 0 * x - 1, model)
        >>> updates, _ = optimiser.update(slopes, optimiser.init(model), model)
        >>> model = optax.apply_updates(model, updates)
        >>> float(model.alpha), float(model.lengths[1]), model.speeds.tolist()
        (1.0, 20.0, [0.0, 50.0, 100.0])
    """
    held = [fixed] if isinstance(fixed, str) else list(fixed)
    ranges = {name: _checked_range(name, pair) for name, pair in (bounds or {}).items()}

    def init(model: Any) -> optax.EmptyState:
        if not isinstance(model, Model):
            raise InputError(
                f"constrain needs the jaxtraffic.Model, but got {type(model).__name__}. Call "
                "optimiser.init(model) and optimiser.update(gradient, state, model)."
            )
        names = leaf_names(model)
        for name in [*held, *ranges]:
            if not any(_covers(name, x) for x in names):
                raise InputError(
                    f"The model has no parameter {name!r}. Choose from {', '.join(names)}."
                )
        return optax.EmptyState()

    def update(updates: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        def shortened(name: str, step: Array, value: Array, valid: tuple) -> Array:
            if any(_covers(x, name) for x in held):
                return jnp.zeros_like(step)
            for pair in (pair for x, pair in ranges.items() if _covers(x, name)):
                low, high = (_shaped_like(value, name, x) for x in pair)
                step = jnp.clip(step, low - value, high - value)
            return jnp.clip(step, valid[0] - value, valid[1] - value)

        init(params)
        steps, structure = jax.tree.flatten(updates)
        leaves = zip(
            leaf_names(params), steps, jax.tree.leaves(params), _valid_ranges(params), strict=True
        )
        return jax.tree.unflatten(structure, [shortened(*leaf) for leaf in leaves]), state

    return optax.GradientTransformation(init, update)  # type: ignore[arg-type]


def _covers(given: str, name: str) -> bool:
    return name == given or name.startswith(f"{given}.")


def _valid_ranges(model: Model) -> list[tuple]:
    """How far each leaf may go in one step."""

    def positive(value: Array) -> tuple:
        return jnp.maximum(value / 2, jnp.minimum(value, _SMALLEST_POSITIVE)), np.inf

    # Two neighbouring speeds may each go half of the way to the other.
    speeds = model.speeds
    room = jnp.maximum(jnp.diff(speeds) - _SMALLEST_SPEED_GAP * speeds[-1], 0) / 2
    lowest = speeds - jnp.pad(room, (1, 0))
    highest = speeds + jnp.pad(room[1:], 1, constant_values=(0, np.inf))
    ranges = eqx.tree_at(
        lambda m: [m.speeds, m.alpha, m.gamma, m.eta, *(v.length for v in m.vehicles)],
        jax.tree.map(lambda _: (-np.inf, np.inf), model),
        [(lowest, highest), (0, 1), *map(positive, [model.gamma, model.eta, *model.lengths])],
    )
    if model.kappa is not None:
        ranges = eqx.tree_at(lambda m: m.kappa, ranges, (0, 1))
    if model.headway is not None:
        ranges = eqx.tree_at(lambda m: m.headway, ranges, positive(model.headway))
    return jax.tree.structure(model).flatten_up_to(ranges)  # type: ignore[attr-defined]


def _checked_range(name: str, pair: Any) -> tuple[np.ndarray, np.ndarray]:
    try:
        low, high = (np.asarray(x, float) for x in pair)
        if np.all(low <= high):
            return low, high
    except (TypeError, ValueError):
        pass
    raise InputError(f"The bounds of {name!r} must be (lowest, highest), but got {pair!r}.")


def _shaped_like(value: Array, name: str, bound: np.ndarray) -> Array:
    if bound.shape not in ((), jnp.shape(value)):
        raise InputError(
            f"A bound of {name!r} must be one number, or have shape {jnp.shape(value)}."
        )
    return jnp.asarray(bound, jnp.result_type(value))
