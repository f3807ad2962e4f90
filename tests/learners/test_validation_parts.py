"""Judging a model: by its misfit, its need of the step before, and how straight it moves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from kqjax.learners import replay
from kqjax.learners.model import validation
from kqjax.learners.model.model import Model
from kqjax.learners.model.world import World
from kqjax.learners.parts.rows import Rows

COUNT, LENGTH = 1000, 50
fit = jax.jit(validation.checked_fit)


def fitted(rate=0.3, noise=0.0, knocks=0.0, is_late=False, reach=1.0):
    """A first-order lag toward the action, and its model."""
    rng, table = np.random.default_rng(0), []
    for _ in range(COUNT // LENGTH):
        x, last = rng.uniform(-reach, reach), 0
        for action in rng.uniform(-1, 1, LENGTH):
            after = x + rate * ((last if is_late else action) - x) + noise * rng.normal()
            after += knocks * (rng.uniform() < 0.1) * rng.choice([-1, 1])
            table.append([x, after, action, -(x**2), 0, 0])
            x, last = after, action
        table[-1][-2] = -1
    rows = Rows.of(replay.Buffer(jnp.array(table), jnp.int32(COUNT), None, 1))
    model, residuals = fit(Model.blank(1, 1, 32), rows, jax.random.key(0))
    return World.of(model, rows, residuals)


def test_noise_is_no_misfit_but_knocks_are():
    noisy, knocked = fitted(noise=0.2), fitted(knocks=0.6)
    assert noisy.residuals.std() > 0.9 * knocked.residuals.std()
    assert validation.misfit(noisy.model, noisy.rows, 500) < 0.03
    assert validation.misfit(knocked.model, knocked.rows, 500) > 0.15


def test_a_model_that_fits_its_own_rows_has_no_misfit_however_new_the_others():
    model, knocked = fitted().model, fitted(knocks=0.6).rows
    first = (jnp.arange(len(knocked.filled)) < 500)[:, None]
    rows = fitted().rows
    steps = {
        x: jnp.where(first, *(getattr(y.steps, x) for y in (rows, knocked)))
        for x in ("obs", "action", "next_obs")
    }
    rows = rows._replace(steps=rows.steps._replace(**steps))
    assert validation.misfit(model, rows, 500) == 0
    assert validation.misfit(model, rows, 100) > 0.05


@pytest.mark.parametrize(
    ("rate", "reach", "repeat"), [(0.5, 10, 1), (0.075, 10, 3), (0.01, 10, 6), (0.01, 0.01, 1)]
)
def test_an_action_is_repeated_while_the_plant_moves_straight_and_little(rate, reach, repeat):
    """A straight line misses the end of k steps by about (k − 1) rate / 2 of the way."""
    world = fitted(rate, reach=reach)
    assert validation.action_repeat(world, world.at(jnp.arange(0, COUNT, 8))) == repeat


def test_the_step_before_is_kept_where_it_helps_over_many_steps():
    assert fitted(is_late=True).model.recalls and not fitted().model.recalls
