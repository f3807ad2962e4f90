import controllers
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from PIL import Image, ImageSequence
from probes import TESTS

import kqjax
from kqjax import plots

FIXTURES = TESTS / "fixtures" / "format-1"
OBS = np.array([[1.0, 0, 0], [0, 1, 2], [-1, 0, -1]])


@pytest.fixture(scope="module")
def policy():
    return kqjax.load_policy(FIXTURES / "least-squares")


@pytest.fixture(scope="module")
def discrete():
    return kqjax.load_policy(FIXTURES / "gymnasium")


def test_one_observation_or_a_batch(policy):
    assert policy(OBS[0]).shape == (1,)
    assert policy(np.stack([OBS, OBS])).shape == (2, 3, 1)
    np.testing.assert_allclose(jax.jit(jax.vmap(policy))(OBS), policy(OBS), atol=1e-2)
    np.testing.assert_allclose(policy.q(OBS, 0.5), policy.q(OBS, np.full((3, 1), 0.5)))
    assert isinstance(policy.order, int)


def test_an_explanation_adds_up(policy):
    found = policy.explain(OBS[1], [0.5], top=4)
    np.testing.assert_allclose(
        [found.q, found.prior + found.contributions.sum() + found.rest],
        policy.q(OBS[1], 0.5),
        rtol=1e-4,
    )
    assert list(np.abs(found.contributions)) == sorted(np.abs(found.contributions), reverse=True)
    offsets = (
        np.c_[found.observations, found.actions] - [*OBS[1], 0.5]
    ) / policy.expansion.bandwidth
    np.testing.assert_allclose(
        found.contributions, found.weights * np.exp(-0.5 * (offsets**2).sum(1)), rtol=1e-4
    )
    assert policy.explain(found.observations[0], found.actions[0]).coverage > 0.999
    assert policy.explain([0, 0, 100.0]).coverage < 1e-3
    assert str(found).count("atom at") == 4


@pytest.mark.parametrize("which", ["policy", "discrete"])
def test_a_policy_file_gives_the_policy_back(which, request, tmp_path):
    policy = request.getfixturevalue(which)
    kqjax.save_policy(policy, tmp_path / "ma politique é.npz")
    again = kqjax.load_policy(tmp_path / "ma politique é.npz")
    obs = 0.1 * np.random.default_rng(0).normal(size=(20, *policy.observations.shape))
    np.testing.assert_allclose(again.value(obs), policy.value(obs), rtol=1e-4)
    np.testing.assert_allclose(
        again.explain(obs[0]).coverage, policy.explain(obs[0]).coverage, atol=1e-3
    )
    assert 0 < again.compress(budget=0.3 * again.expansion.norm()).order < again.order

    kqjax.save_policy(policy.compress(atoms=0), tmp_path / "empty.npz")
    np.testing.assert_allclose(kqjax.load_policy(tmp_path / "empty.npz").value(obs), policy.prior)
    (tmp_path / "cut.npz").write_bytes((tmp_path / "empty.npz").read_bytes()[:-40])
    with pytest.raises(kqjax.InputError, match="damaged"):
        kqjax.load_policy(tmp_path / "cut.npz")


def test_bad_input(policy, discrete):
    for call, message in [
        (lambda: policy(jnp.zeros(4)), r"shape \(3,\)"),
        (lambda: discrete.q(jnp.zeros(4), 2), "from 0 to 1"),
        (lambda: policy.compress(), "either budget or atoms"),
        (lambda: policy.explain(OBS), "one observation"),
        (lambda: kqjax.evaluate(policy, "CartPole-v1"), "but CartPole-v1 has"),
        (lambda: plots.maps(policy, axes=(0, 3)), "from 0 to 2"),
    ]:
        with pytest.raises(kqjax.InputError, match=message):
            call()


def test_maps_show_the_policy_and_its_atoms(policy, discrete):
    panel = plots.maps(policy).axes[0]
    assert panel.get_xlabel() == "angle (rad)"
    assert len(panel.collections[0].get_offsets()) == policy.order
    _, right, bottom, _ = panel.images[0].get_extent()
    corner = policy.value([np.cos(right), np.sin(right), bottom])
    np.testing.assert_allclose(panel.images[0].get_array()[0, -1], corner, rtol=1e-3)

    figure = plots.maps(discrete, axes=(2, 3), at=[0.5, 0, 0, 0])
    assert figure.axes[1].get_ylabel() == "observation[3]"
    assert "[0] = 0.5" in figure.get_suptitle()


def test_curves_show_the_interquartile_mean_in_its_band():
    returns = np.array([[-900.0, 1], [1, 2], [3, 4], [5, 900]])
    learned = {"step": np.tile([10, 20], (4, 1)), "eval_return": returns}
    run = kqjax.load_run(FIXTURES / "prioritized")
    panel = plots.curves({"$a": learned, "_b": run}, metric="eval_return").axes[0]
    assert panel.lines[0].get_xydata().tolist() == [[10, 2], [20, 3]]
    assert len(panel.collections) == len(panel.get_legend().get_texts()) == 2
    panel.figure.canvas.draw()
    assert len(plots.curves(run).axes) == 4
    with pytest.raises(kqjax.InputError, match="Did you mean 'eval_return'"):
        plots.curves(run, metric="eval_retrun")


def test_a_rollout_is_animated(policy, tmp_path):
    config = kqjax.configure("Pendulum-v1", env_params={"max_steps_in_episode": 5})
    plots.rollout(policy, config).save(tmp_path / "a.gif", writer="pillow", dpi=40)
    with Image.open(tmp_path / "a.gif") as gif:
        frames = [np.array(frame.convert("L")) for frame in ImageSequence.Iterator(gif)]
    assert len(frames) == 5
    pendulum = np.s_[20:, : frames[0].shape[1] // 4]  # below the title, which always changes
    assert (frames[0][pendulum] != frames[-1][pendulum]).any()


def test_a_name_with_the_signs_of_tex_is_drawn_as_text(tmp_path):
    name = r"$Q \ % #$"
    policy = controllers.named(controllers.of_spaces("actor", "one"), (name, "$x", "y"), (name,))
    figure = plots.maps(policy, axes=(0, 1))
    figure.savefig(tmp_path / "maps.png")
    assert "Q" in figure.axes[0].get_xlabel()
