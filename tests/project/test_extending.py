"""A new rule or kernel needs public names only."""

import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from plug_ins import Averaging, Cauchy, Radial
from probes import TESTS, assert_same_run

import kqjax
from kqjax import plots


def trained_in_two_parts(config, folder):
    kqjax.train(kqjax.configure(config, steps=config.steps // 2), out=folder / "parts")
    kqjax.resume(folder / "parts", steps=config.steps)
    kqjax.train(config, out=folder / "whole")
    assert_same_run(folder / "parts", folder / "whole")
    return kqjax.load_policy(folder / "parts")


def test_a_new_rule(tmp_path):
    settings = {"rule": Averaging, "steps": 4000, "eval_every": 2000, "behaviour": "exploratory"}
    config = kqjax.configure("probes:Chain", **settings, multiple=8, capacity=4)
    # Half of the steps can earn 1, and half of those do.
    np.testing.assert_allclose(trained_in_two_parts(config, tmp_path).prior, 2, atol=0.15)
    assert "multiple = 8.0" in (tmp_path / "parts" / "config.toml").read_text()
    with pytest.raises(kqjax.InputError, match=r"multiple must be in \(0, inf\)"):
        kqjax.configure(config, multiple=0)
    plots.curves(kqjax.load_run(tmp_path / "parts"))
    kqjax.train(kqjax.configure("paper-16", steps=10, eval_episodes=0), out=tmp_path / "other")
    assert "multiple" not in (tmp_path / "other" / "config.toml").read_text()

    def prior(multiple):
        return kqjax.learn(config.replace(multiple=multiple), jax.random.key(0))[0].prior

    np.testing.assert_allclose(jax.vmap(prior)(jnp.array([4.0, 8])), [1, 2], atol=0.15)


def test_a_kernel_that_is_no_product_is_refused():
    with pytest.raises(kqjax.InputError, match="product"):
        kqjax.configure("paper-8", kernel=Radial)


@pytest.mark.slow
def test_a_new_kernel(tmp_path):
    settings = {"bandwidth": [0.2, 2, 2], "regularizer": 1e-3, "discount": 0.5, "capacity": 96}
    settings |= {"novelty": 1e-4, "explore_end": 1.0, "buffer_size": 1000, "eval_episodes": 0}
    settings |= {"kernel": "plug_ins:Cauchy"}
    config = kqjax.configure("probes:Target", rule="least-squares", steps=1000, **settings)
    policy = trained_in_two_parts(config, tmp_path)
    assert isinstance(policy.expansion.kernel, Cauchy)
    np.testing.assert_allclose(policy([1.0]), [0.5, -0.25], atol=0.1)
    kqjax.save_policy(policy, tmp_path / "p.npz")
    again = kqjax.load_policy(tmp_path / "p.npz")
    np.testing.assert_allclose(again.value([1.0]), policy.value([1.0]), atol=1e-3)
    with pytest.raises(kqjax.InputError, match=r"only as \.npz"):
        kqjax.save_policy(policy.guarded(fallback=[0, 0]), tmp_path / "p.c")


def test_packages_stay_small():
    for package in (TESTS.parent / "kqjax").rglob("__init__.py"):
        assert len(list(package.parent.glob("[!_]*.py"))) <= 12, package.parent


def test_help_and_presets_do_not_import_jax():
    code = "import sys, kqjax.cli; kqjax.cli.main(['presets']); sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0


def test_only_the_tests_of_parts_import_what_is_internal():
    """Those set a part beside a plain version. ``controllers`` makes policies of every kind."""
    files = [x for x in TESTS.rglob("*.py") if re.search(r"(?m)^ *from kqjax\.", x.read_text())]
    others = [x.name for x in files if not x.stem.endswith("_parts") and x.parent.name != "rkhs"]
    assert others == ["controllers.py"]
