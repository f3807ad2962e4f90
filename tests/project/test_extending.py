"""A new rule, kernel or environment source needs its own code, and one line in a table."""

import subprocess
import sys

import gymnasium
import jax.numpy as jnp
import numpy as np
import pytest
from probes import TESTS, Homing, assert_same_run

import kqjax
from kqjax.core.settings import setting
from kqjax.envs import lookup
from kqjax.envs.sources import SOURCES, gymnasium_env
from kqjax.learners import RULES
from kqjax.learners.rule import Rule
from kqjax.rkhs.kernels import KERNELS, Kernel


class Averaging(Rule):
    """Q is a constant: a multiple of the mean reward."""

    multiple: float = setting(1.0, float, "(0, inf)")

    def init(self, task, key):
        return super().init(task, key).replace(own={"total": jnp.zeros(())})

    def observe(self, agent, transition, step, draws):
        total = agent.own["total"] + transition.reward
        policy = agent.policy.replace(prior=self.multiple * total / (step + 1))
        return agent.replace(own={"total": total}, policy=policy), None


class Cauchy(Kernel):
    @staticmethod
    def factor(x, centers, bandwidth):
        return jnp.prod(1 / (1 + ((x[..., None] - centers) / bandwidth[:, None]) ** 2), axis=-2)


def trained_in_two_parts(config, folder):
    kqjax.train(kqjax.configure(config, steps=config.steps // 2), out=folder / "parts")
    kqjax.resume(folder / "parts", steps=config.steps)
    kqjax.train(config, out=folder / "whole")
    assert_same_run(folder / "parts", folder / "whole")
    return kqjax.load_policy(folder / "parts")


def test_a_new_rule(monkeypatch, tmp_path):
    monkeypatch.setitem(RULES, "averaging", Averaging)
    settings = {"rule": "averaging", "steps": 4000, "eval_every": 2000, "behaviour": "exploratory"}
    config = kqjax.configure("probes:Chain", **settings, multiple=8, capacity=4)
    # Half of the steps can earn 1, and half of those do.
    np.testing.assert_allclose(trained_in_two_parts(config, tmp_path).prior, 2, atol=0.15)
    assert "multiple = 8.0" in (tmp_path / "parts" / "config.toml").read_text()
    with pytest.raises(kqjax.InputError, match=r"multiple must be in \(0, inf\)"):
        kqjax.configure(config, multiple=0)


@pytest.mark.slow
def test_a_new_kernel(monkeypatch, tmp_path):
    monkeypatch.setitem(KERNELS, "cauchy", Cauchy)
    settings = {"bandwidth": [0.2, 2, 2], "regularizer": 1e-3, "discount": 0.5, "capacity": 96}
    settings |= {"novelty": 1e-4, "explore_end": 1.0, "buffer_size": 1000, "eval_episodes": 0}
    config = kqjax.configure("probes:Target", kernel="cauchy", steps=1000, **settings)
    policy = trained_in_two_parts(config, tmp_path)
    assert isinstance(policy.expansion.kernel, Cauchy)
    np.testing.assert_allclose(policy([1.0]), [0.5, -0.25], atol=0.1)
    kqjax.save_policy(policy, tmp_path / "p.npz")
    again = kqjax.load_policy(tmp_path / "p.npz")
    np.testing.assert_allclose(again.value([1.0]), policy.value([1.0]), atol=1e-3)
    with pytest.raises(kqjax.InputError, match=r"only as \.npz"):
        kqjax.save_policy(policy, tmp_path / "p.c")


def test_a_new_source(monkeypatch):
    def adapt(thing, origin):
        if isinstance(thing, float):
            return gymnasium_env.adapt(gymnasium.wrappers.TimeLimit(Homing(thing), 7), origin)

    monkeypatch.setattr(lookup, "SOURCES", [*SOURCES, adapt])
    task = kqjax.configure(0.5).task
    assert (task.env.unwrapped.goal, task.time_limit) == (0.5, 7)


def test_packages_stay_small():
    for package in (TESTS.parent / "kqjax").rglob("__init__.py"):
        assert len(list(package.parent.glob("[!_]*.py"))) <= 12, package.parent


def test_help_and_presets_do_not_import_jax():
    code = "import sys, kqjax.cli; kqjax.cli.main(['presets']); sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0
