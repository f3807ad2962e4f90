import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from probes import Chain

import kqjax
from benchmarks.tasks.linear_quadratic import LinearQuadratic
from benchmarks.tasks.puck import Puck
from kqjax.learners import replay
from kqjax.learners.parts import actor_critic, effects, improvement
from kqjax.learners.parts.rows import Rows
from kqjax.learners.parts.state_basis import Atoms
from kqjax.rkhs.domain import Domain
from kqjax.rkhs.kernels import Matern
from kqjax.training.state import grow

ACTIONS = Domain("rr", (0.0, -1.0), (4.0, 1.0))  # the first lies off centre
ROWS = 2048


def logged(obs, actions, rewards, next_obs):
    """The data, and bases for a value and for an actor. ``actions`` run from −1 to 1."""
    flags = jnp.zeros(ROWS, bool)
    codes = actions * np.array([2, 1]) + [2, 0]
    rows = replay.pack(replay.Transition(obs, codes, rewards, next_obs, flags, flags))
    data = Rows.of(replay.Buffer(rows, jnp.int32(ROWS), None, 2))
    kernel = Matern.make(jnp.array([2.0, 2, 4, 2]), ACTIONS)
    return data, *bases(kernel, data)


@jax.jit
def bases(kernel, data):
    kept = (jnp.zeros((32, 4)), jnp.zeros(32, bool))
    atoms = Atoms.chosen(kernel, data, 64, 1e-5, jax.random.key(0), kept)
    return atoms.counting(data).bases(data, (64, 32), (1e-3, 1e-3))


def exact_features(f, obs):
    z, centers = (np.float64(f.kernel.embed(x)) for x in (obs, f.points[:, : obs.shape[1]]))
    r = 3**0.5 * np.linalg.norm(z[:, None] - centers, axis=2)
    return (1 + r) * np.exp(-r) @ np.float64(f.root).T


def test_a_fit_through_the_kernels_is_the_ridge_regression_on_the_features():
    obs = np.random.default_rng(0).uniform(-1, 1, (ROWS, 2))
    targets = 100 + np.sin(3 * obs)
    for basis in logged(obs, 0 * obs, np.zeros(ROWS), obs)[1:]:
        features = exact_features(basis.f, obs)
        gram = features.T @ features + 1e-3 * np.eye(features.shape[1])
        exact = features @ np.linalg.solve(gram, features.T @ targets)
        assert np.abs(basis.fitted(basis.solve(targets)) - exact).mean() < 0.01
        np.testing.assert_allclose(basis.first_features(9)[0], features[:256, :9], atol=1e-4)


def test_effects_come_from_the_noise_and_not_from_what_the_policy_goes_with():
    rng, push = np.random.default_rng(0), np.array([[0.5, 0.0], [-0.2, 0.3]])
    obs = rng.uniform(-1, 1, (ROWS, 2))
    actions = 0.6 * obs + 0.2 * rng.normal(size=obs.shape)
    moves = -2 * obs + actions @ push  # a plain regression on the actions would be far off
    rewards = 3 * obs[:, 0] + actions[:, 1] - actions**2 @ [0.5, 0.1]
    data, basis, _ = logged(obs, actions, rewards, obs + moves)
    model = jax.jit(effects.estimate)(basis, data, moves, actions)
    slopes = np.median(model.slopes_at(0), axis=0)
    np.testing.assert_allclose(slopes, np.c_[push, [0, 1]], atol=0.03)
    np.testing.assert_allclose(model.cost, [-0.5, -0.1], atol=0.05)


def test_a_critic_and_an_actor_are_written_as_one_q_and_read_back():
    obs = np.random.default_rng(0).uniform(-1, 1, (ROWS, 2))
    data, critic, actor = logged(obs, 0 * obs, np.zeros(ROWS), obs)
    wanted = actor_critic.ActorCritic(50 - 10 * np.sum(obs**2, axis=1), obs * np.array([0.7, -1.2]))
    write = jax.jit(actor_critic.write, static_argnums=5)
    f, prior, _ = write(critic, actor, data, wanted, 3.0, 128)
    found = actor_critic.read(f, prior, data)
    assert np.abs(found.value - wanted.value).mean() < 0.05
    assert np.abs(found.action - wanted.action).mean() < 0.02

    def q(t):
        return prior + f(np.c_[obs, t * np.array([2, 1]) + [2, 0]])

    best, aside = np.clip(wanted.action, -1, 1), np.array([0.2, 0])
    np.testing.assert_allclose(q(best), wanted.value, atol=0.6)
    curvature = (2 * q(best) - q(best + aside) - q(best - aside)) / 0.2**2
    np.testing.assert_allclose(curvature.mean(), 3, rtol=0.1)


def test_a_counterfactual_steps_gradient_is_that_of_its_own_return():
    rng = np.random.default_rng(0)
    obs, taken, tried = rng.uniform(-1, 1, (3, ROWS, 2))
    moves = 0.3 * taken * (1 + obs)
    data, critic, _ = logged(obs, taken, taken[:, 0] - taken[:, 1] ** 2, obs + moves)
    model = jax.jit(effects.estimate)(critic, data, moves / 2, taken)
    weights, onward = jnp.array(rng.normal(size=64), float), jnp.full(ROWS, 0.9)
    kernel, scratch = critic.f.kernel, jnp.zeros_like(critic.features)
    found = improvement.counterfactual(critic, model, data, weights, onward, taken, tried, scratch)

    def first_block(action):
        shift = jnp.einsum("nqo,nq->no", model.slopes_at(0), action - taken[:256])
        value = kernel.leading((obs + moves)[:256] + 2 * shift[:, :2], critic.f.centers) @ weights
        return jnp.sum(shift[:, 2] + action**2 @ model.cost + 0.9 * value)

    np.testing.assert_allclose(found.gradient[:256], jax.grad(first_block)(tried[:256]), atol=2e-4)


@pytest.mark.slow
@pytest.mark.optimized
def test_it_steers_with_several_actuators_though_its_first_episodes_run_far_off():
    """Medians, since one seed's course depends on the processor's rounding."""
    config = kqjax.configure(
        Puck, rule="value-gradient", steps=8000, capacity=256, eval_every=8000, eval_episodes=30
    )
    runs = [kqjax.train(config, seeds=[seed]) for seed in range(3)]
    assert np.median([run.metrics["eval_return"][0, -1] for run in runs]) > -3
    first, second = np.median([run.policy()([0.8, 0.8, 0, 0]) for run in runs], axis=0)
    assert first > 0.5 and second < 25
    smaller = [run.policy().compress(atoms=40) for run in runs]
    assert np.median([kqjax.evaluate(x, Puck, episodes=30).mean() for x in smaller]) > -6


def rounds(**settings):
    """The agent after each of ten."""
    sizes = {"steps": 2000, "fit_every": 200, "capacity": 80, "relative_budget": 0}
    config = kqjax.configure(LinearQuadratic(), rule="value-gradient", **sizes, **settings)
    state = kqjax.init(config, jax.random.key(0))
    for _ in range(10):
        state = kqjax.advance(config, state, 200)[0]
        yield state.agent


def test_atoms_stand_while_few_rows_are_new_and_late_rounds_keep_the_metric_and_the_actors():
    found = [agent.policy.expansion for agent in rounds(forget_beyond=np.inf)]
    metrics = [f.kernel.transform.tobytes() for f in found]
    assert [a != b for a, b in itertools.pairwise(metrics)] == [1, 1, 1, 0, 1, 0, 0, 0, 0]

    def shared(count):
        atoms = [set(f.points[:count, 0].tolist()) for f in found]
        return [len(a & b) for a, b in itertools.pairwise(atoms)]

    actors = shared(16)
    assert max(actors[:3] + actors[4:5]) <= 8
    assert min(actors[6:]) >= 14  # a near twin of another is replaced
    assert [count == 48 for count in shared(48)] == [0, 0, 0, 1, 0, 1, 0, 1, 1]


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"num_envs": 4, "forget_beyond": np.inf}])
def test_the_gram_matrix_that_rounds_add_to_is_that_of_their_rows(settings):
    counts = []
    for agent in rounds(buffer_size=1100, **settings):
        atoms, rows = agent.own.atoms, Rows.of(agent.buffer)
        rows = rows.without_outliers(settings.get("forget_beyond", 2)).latest(atoms.rows)
        features = exact_features(atoms.f, rows.steps.obs[: rows.used])
        np.testing.assert_allclose(np.tril(atoms.gram), np.tril(features.T @ features), atol=0.02)
        counts.append(int(atoms.rows))
    assert counts[-2:] in ([880, 1080], [1080, 880]), "a full buffer leaves room for a round"


@pytest.mark.slow
def test_a_dictionary_that_grows_gets_new_atoms_for_its_size():
    sizes = {"steps": 1000, "capacity": 40, "forget_beyond": np.inf}
    config = kqjax.configure(LinearQuadratic, rule="value-gradient", **sizes)
    state = kqjax.advance(config, kqjax.init(config, jax.random.key(0)), 350)[0]
    assert state.agent.own.atoms.rows == 300
    state = grow(state, 80)
    agent = jax.jit(type(config.plan.rule).consolidate)(
        config.plan.rule, state.agent, state.step, True
    )
    atoms = agent.own.atoms
    assert (atoms.f.capacity, atoms.rows, agent.fault) == (48, 350, 0)
    assert agent.policy.order > 40


@pytest.mark.parametrize(
    ("given", "rule"),
    [
        ({"sweeps": 3}, "model-based"),
        ({"novelty": 0.1}, "value-gradient"),
        ({"optimism_steps": 10}, "learned-metric"),
        ({"prior": 0.0}, "learned-metric"),
        ({"action_starts": 9}, "least-squares"),
    ],
)
def test_a_setting_meant_for_a_regression_of_q_chooses_another_rule(given, rule):
    assert kqjax.configure(Puck, **given).rule == rule


def test_a_default_config_still_takes_each_setting_of_least_squares():
    config = kqjax.configure(Puck, rule="value-gradient")
    assert kqjax.configure(config, prior=0, optimism=1, action_starts=9).rule == "value-gradient"
    assert kqjax.configure(config, softmax_sharpness=1).rule == "learned-metric"


def test_what_it_cannot_do_is_refused():
    with pytest.raises(kqjax.InputError, match="needs real actions"):
        kqjax.configure(Chain, rule="value-gradient")
    with pytest.raises(kqjax.InputError, match="takes no softmax_sharpness"):
        kqjax.configure(Puck, rule="value-gradient", softmax_sharpness=1)
    with pytest.raises(kqjax.InputError, match="cannot fit a log"):
        kqjax.fit(np.eye(3), np.eye(3), [0, 1, 0], np.eye(3), rule="value-gradient")
