"""What a benchmark infers is what the loop does."""

from unittest import mock

import jax
import pytest

import kqjax
from benchmarks.engines import h100
from benchmarks.support import common
from kqjax.training import loop


@pytest.mark.slow
def test_the_idle_steps_that_are_inferred_are_those_of_the_loop_in_blocks(monkeypatch):
    config, steps, trips = kqjax.configure("paper-16", loop="blocks"), 5000, []

    def counted(first, last, *rest):
        jax.debug.callback(lambda: trips.append(last - first))
        return jax.lax.fori_loop(first, last, *rest)

    monkeypatch.setattr(loop, "BLOCK", 1)
    monkeypatch.setattr(loop, "lax", mock.Mock(wraps=jax.lax, fori_loop=counted))
    with jax.enable_x64():
        start = kqjax.init(config, jax.random.key(common.FRESH_SEED))
        end = jax.jit(lambda state: loop.run_until(config.plan, state, steps))(start)
        assert end.step == steps
        jax.effects_barrier()
        assert steps < sum(trips) == round(steps * h100.ticks_a_step(config, 1, steps))
