"""Judging a model by its stride, misfit and memory; and the world that training rehearses in."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from kqjax.learners import replay
from kqjax.learners.model import validation
from kqjax.learners.model.model import Model
from kqjax.learners.parts.rows import Rows
from kqjax.learners.rehearsal import rollouts
from kqjax.learners.rehearsal.model_based import stride_for
from kqjax.learners.rehearsal.world import World

COUNT, LENGTH = 1000, 50
STARTS = jnp.arange(0, COUNT, 8)
checked_fit = jax.jit(validation.checked_fit)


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
    rows = Rows.of(replay.Buffer(jnp.array(table), jnp.int32(COUNT), None, 1))
    model, residuals = checked_fit(Model.blank(1, 1, 32), rows, jax.random.key(0))
    return World.of(model, rows, residuals)


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "stride"), [(0.5, 1), (0.075, 3), (0.01, 6)])
def test_the_stride_is_as_long_as_the_plant_moves_straight(rate, stride):
    """A straight line misses the end of k steps by about (k − 1) rate / 2 of the way."""
    world = fitted(rate, reach=10)
    assert validation.longest_stride(world.model, world.rows, STARTS) == stride


def test_a_straight_move_is_no_stride_if_it_crosses_the_states():
    world = fitted(0.01, reach=0.01)
    t = world.rows.steps
    assert 0.2 < np.abs(t.next_obs - t.obs)[:COUNT].mean() / t.obs[:COUNT].std() < 0.4
    assert validation.longest_stride(world.model, world.rows, STARTS) == 1


def test_late_in_a_run_strides_go_on_only_far_from_the_best_reward():
    world = fitted(0.01, reach=10)
    t, (*_, low, high) = world.rows.steps, world.model.rewards

    def stride(share_lacking, progress):
        reward = t.reward.at[COUNT // 2 :].set(high[0] - share_lacking * (high - low)[0])
        rows = world.rows._replace(steps=t._replace(reward=reward))
        return stride_for(world.replace(rows=rows), progress)

    assert [stride(0.1, 0.5), stride(0.1, 0.7), stride(0.6, 0.7)] == [6, 1, 6]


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


def test_the_step_before_is_kept_where_it_helps_over_many_steps():
    assert fitted(is_late=True).model.recalls and not fitted().model.recalls


def test_a_stride_takes_the_residuals_of_its_steps_and_ends_with_their_episode():
    world = fitted(noise=0.1)
    strided, residuals = world.strided(jnp.int32(3)), np.asarray(world.residuals)
    last = LENGTH - 1
    for row, count, linked in [(4, 3, True), (last - 2, 3, False), (last - 1, 2, False)]:
        np.testing.assert_allclose(strided.residuals[row], residuals[row : row + count].sum(), 1e-5)
        assert strided.linked[row] == linked
    np.testing.assert_allclose(rollouts._repeats(jnp.array(0.5), jnp.int32(3)), 1.75)
