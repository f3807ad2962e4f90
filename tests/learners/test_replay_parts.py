import jax.numpy as jnp
import numpy as np
import pytest

from kqjax.learners import replay


def filled(prioritized):
    buffer = replay.Buffer.empty(5, 1, 1, prioritized)
    for i in range(7):
        t = replay.Transition(
            jnp.ones(1),
            jnp.zeros(1),
            jnp.float32(i),
            jnp.ones(1),
            jnp.array(False),
            jnp.array(i == 6),
            jnp.array(False),
        )
        buffer = replay.add(
            buffer, t, replay.priority(jnp.float32(-i), 1.0) if prioritized else None
        )
    return buffer


@pytest.mark.parametrize("prioritized", [False, True])
def test_replay_frequencies(prioritized):
    _, batch = replay.sample(filled(prioritized), jnp.arange(10_000) / 10_000)
    weights = (
        np.array([0, 0, 2.01, 3.01, 4.01, 5.01, 6.01])
        if prioritized
        else np.array([0, 0, 1, 1, 1, 1, 1])
    )
    np.testing.assert_allclose(
        np.bincount(batch.reward.astype(int)) / 10_000, weights / weights.sum(), atol=1e-3
    )
    np.testing.assert_array_equal(batch.exploratory, batch.reward == 6)


def test_priorities_can_change():
    buffer = replay.reprioritize(filled(True), jnp.array([2, 2]), jnp.array([1.0, 1e6]))
    assert replay.sample(buffer, jnp.array([0.5]))[1].reward == 2
    assert replay.sample(buffer, jnp.array([1.0]))[0] < 5
