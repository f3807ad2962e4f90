"""The kernel model and policy iteration in it, against plain versions and ``jax.grad``."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kqjax
from kqjax.learners import replay
from kqjax.learners.imagination import iteration, returns, selection
from kqjax.learners.model import model as models
from kqjax.learners.model import network, regression, validation
from kqjax.learners.model.constraints import Constraints
from kqjax.learners.model.network import Frame, Move, Network
from kqjax.learners.model.world import World
from kqjax.learners.parts.rows import Rows
from kqjax.rkhs.domain import Domain

ACTIONS, COUNT, LENGTH = Domain("r", (-1.0,), (1.0,)), 1000, 25
fit = jax.jit(models.fit)


def random_network(size, atoms, outputs, seed=0):
    rng = np.random.default_rng(seed)
    return jax.tree.map(
        lambda x: 0.5 * jnp.array(rng.normal(size=x.shape)), Network.zero(size, atoms, outputs)
    )


def true_move(obs, action):
    return 0.1 * np.stack([np.sin(2 * obs[..., 1]), action[..., 0] - obs[..., 0]], -1)


def logged(seed, hidden=False):
    """Episodes that end where the first coordinate passes 1. It may lag behind the action."""
    rng, rows = np.random.default_rng(seed), []
    while len(rows) < COUNT:
        obs, last = rng.uniform(-1, 1, 2), np.zeros(1)
        for action in rng.uniform(-1, 1, (LENGTH, 1)):
            after = obs + true_move(obs, last if hidden else action)
            rows.append(
                [*obs, *after, *action, -5 if after[0] > 1 else -(after[1] ** 2), after[0] > 1, 0]
            )
            if after[0] > 1:
                break
            obs, last = after, action
        else:
            rows[-1][-2] = -1
    return Rows.of(replay.Buffer(jnp.array(rows[:COUNT], float), jnp.int32(COUNT), None, 2))


@pytest.fixture(scope="module")
def world():
    model, rows = models.Model.blank(2, 1, 64), logged(0)
    for number in range(3):
        model, residuals = fit(model, rows, jax.random.key(number))
    return World.of(model, rows, residuals)


@pytest.mark.parametrize("profile", [network.matern_3_2, network.matern_5_2])
def test_a_profiles_slope(float64, profile):
    squares = jnp.array([0.0, 0.01, 0.5, 9.0])
    plain = (profile(squares + 1e-12) - profile(squares)) / 1e-12
    np.testing.assert_allclose(jax.vmap(jax.grad(profile))(squares), plain, atol=1e-3)


def test_a_network_is_its_formula_and_is_linear_in_its_features(float64):
    f, x = random_network(3, 5, 2), np.random.default_rng(1).normal(size=(40, 3))
    r = np.sqrt(3) * np.linalg.norm((x[:, None] - f.centers) @ f.transform, axis=-1)
    plain = (1 + r) * np.exp(-r) @ f.weights + (x - f.origin) @ f.slopes + f.bias
    np.testing.assert_allclose(f(x), plain, atol=1e-9)
    np.testing.assert_allclose(f.around(jnp.ones(3))(x), plain, atol=1e-9)
    frame, added = Frame.white(jnp.array(x * [1, 100, 0.01]), 0), np.arange(18.0).reshape(9, 2)
    np.testing.assert_allclose(np.cov(frame(x * [1, 100, 0.01]).T, bias=True), np.eye(3), atol=1e-9)
    np.testing.assert_allclose(frame.whitening @ frame.inverse, np.eye(3), atol=1e-9)
    moved = Move.none(f)._replace(coefficients=added).of(f, frame)
    np.testing.assert_allclose(moved(x), plain + f.features(frame, x) @ added, atol=1e-7)


def test_the_metrics_gradient_is_that_of_the_held_out_error(float64):
    rng = np.random.default_rng(0)
    x, metric = jnp.array(rng.normal(size=(40, 3))), jnp.array(rng.normal(size=(3, 3)))
    y = jnp.sin(x[:, :2])

    def loss(metric):
        k = regression.tuning_kernel(metric, x, 25)
        return regression.held_out_loss(
            k[25:] @ jnp.linalg.solve(k[:25] + 2e-3 * jnp.eye(25), y[:25]), y[25:]
        )

    found = regression.held_out_gradient(metric, x, y)
    np.testing.assert_allclose(found, jax.grad(loss)(metric), rtol=1e-6)


def test_draws_follow_their_weights():
    found = network.drawn(jnp.array([0, 3, 0, 1, 0.0]), jnp.full(8, 0.999999))
    assert np.bincount(found, minlength=5).tolist() == [0, 6, 0, 2, 0]


def test_the_model_predicts_steps_that_it_has_not_seen(world):
    model, other = world.model, logged(1)
    t = jax.tree.map(lambda x: x[:COUNT], other.steps)
    move, samples = model.step(t.obs, t.action, model.histories(other)[:COUNT])
    assert np.median(np.abs(move - true_move(t.obs, t.action))) < 3e-4
    step = t.obs, t.action, t.next_obs
    reward, lasts = model.ending(model.lasting_reward(*step), *step)
    clear = np.abs(t.next_obs[:, 0] - 1) > 0.05
    assert t.terminal.sum() > 5
    np.testing.assert_array_equal((lasts < 0.5)[clear], t.terminal[clear])
    assert np.median(np.abs(reward - t.reward)) < 5e-3
    np.testing.assert_allclose(reward[clear & t.terminal], -5, atol=0.7)
    far = model.step(t.obs + jnp.array([0, 8.0]), t.action, model.histories(other)[:COUNT])[1]
    assert np.median(np.mean(far**2, 1)) > 30 * np.median(np.mean(samples**2, 1))
    errors = validation.errors(model, other, jnp.arange(0, COUNT, 8))
    assert errors.one_step < 0.01 and errors.many_steps < 0.02


def test_the_step_before_is_used_only_where_it_tells_something(world):
    model = world.model
    for seed in range(6):  # these fits are all but exact, so their errors are mostly rounding
        model = fit(model, logged(seed), jax.random.key(seed))[0]
        assert not model.dynamics.optional[:, :2].any()
        assert not model.dynamics.gain.any()
    model = fit(model, logged(0, hidden=True), jax.random.key(0))[0]
    assert model.dynamics.gain[1] > 0.2
    assert validation.errors(world.model, logged(1, hidden=True), jnp.arange(128)).one_step > 0.2
    assert validation.errors(model, logged(1, hidden=True), jnp.arange(128)).one_step < 0.03


def test_the_logged_actions_give_the_logged_episode_however_poor_the_model(world):
    t, rows = world.rows.steps, world.rows
    poor = world.model._replace(dynamics=jax.tree.map(lambda x: 0.5 * x, world.model.dynamics))
    residuals = t.next_obs - t.obs - poor.step(t.obs, t.action, poor.histories(rows))[0]
    there = World.of(poor, rows, residuals)
    first = np.flatnonzero(np.convolve(rows.linked, np.ones(8), "valid") == 8)[:1]
    actions = t.action[first + np.arange(8)[:, None]]
    end = there.rollout(lambda _, state, x: (None, state, x, None), there.at(first), actions)[1]
    np.testing.assert_allclose(end.obs, t.obs[first + 8], atol=1e-4)


@pytest.mark.parametrize("is_short", [False, True])
def test_a_rollouts_returns_and_gradients(world, is_short):
    policy, critic = random_network(2, 4, 1), random_network(2, 4, 1, seed=1)
    start, zeros = world.start(jnp.array([0.3]), jnp.array([True])), jnp.zeros((4, 1, 1))
    objective = returns.Objective(0.9, 0.7, 0.0, (-np.inf, np.inf), is_short)
    found = jax.jit(returns.imagine, static_argnums=3)(
        world, policy, critic, ACTIONS, objective, start, zeros
    )

    def plain(nudges):
        def onward(state, t):
            action = jnp.clip(policy(state.obs), -1, 1) + nudges[t]
            after = world.step(state, action, jnp.zeros(1))[0]
            (reward, lasts, _), value = (
                world.payoff(state, action, after.obs),
                critic(after.obs)[:, 0],
            )
            value = jax.lax.stop_gradient(value) if is_short else value
            return reward + 0.9 * lasts * (
                value if t == 3 else 0.3 * value + 0.7 * onward(after, t + 1)
            )

        return onward(start, 0)[0]

    value, gradient = jax.jit(jax.value_and_grad(plain))(zeros)
    np.testing.assert_allclose(found.returns[0, 0], value, rtol=1e-3)
    np.testing.assert_allclose(found.gradients, gradient, rtol=1e-3, atol=1e-6)


def test_a_round_that_leaves_the_actor_far_from_the_best_reward_is_a_stall(world):
    settings = {"rule": "model-based", "capacity": 8, "sweeps": 1, "action_step": 0}
    rule = kqjax.configure("Pendulum-v1", **settings).plan.rule
    still = Network.zero(2, 4, 1).replace(transform=jnp.eye(2))
    schedule = rule.schedule(0.0, jnp.zeros(()), (-jnp.inf, jnp.inf), None)
    improve, seen = jax.jit(selection.improve, static_argnums=2), world.model.rewards

    def after_two_rounds(actor, high):
        model = world.model._replace(rewards=seen._replace(high=high), can_end=jnp.array(False))
        found = selection.Progress.of(rule.networks(2, 1)._replace(actor=actor))
        for _ in range(2):
            found = improve(
                world.replace(model=model), found, ACTIONS, schedule, jax.random.key(0)
            )[0]
        return found

    good = still.replace(slopes=jnp.array([[1.0], [-3.0]]))
    near, far = (after_two_rounds(good, seen.high + x) for x in (0, 50))
    assert (near.stalls, far.stalls) == (0, 1)
    assert near.record > after_two_rounds(still, seen.high).record


def test_repeated_actions_take_the_residuals_of_their_steps_and_end_with_their_episode(world):
    linked, residuals = np.asarray(world.linked), np.asarray(world.residuals)
    last = 6 + np.flatnonzero((np.convolve(linked, np.ones(6), "valid")[:-1] == 6) & ~linked[6:])[0]
    slow = world.repeating(jnp.int32(3))
    for row, count, goes_on in [(last - 5, 3, True), (last - 2, 3, False), (last - 1, 2, False)]:
        np.testing.assert_allclose(
            slow.residuals[row], residuals[row : row + count].sum(0), atol=1e-7
        )
        assert slow.linked[row] == goes_on


def test_imagined_states_keep_to_circles_and_rests():
    angle, free = np.random.default_rng(0).uniform(-1, 1, (2, 401))
    force = 8.0 * (np.arange(401) % 20 == 7)
    states = np.c_[2 * np.sin(angle), free, 2 * np.cos(angle), force, -free]
    table = jnp.array(np.c_[states[:-1], states[1:], np.zeros((400, 4))], float)
    found = Constraints.of(Rows.of(replay.Buffer(table, jnp.int32(400), None, 5)))
    off = jnp.array([[3.0, 0.7, 4.0, 0.5, 0.1], [0.0, 0.0, 1.0, 6.0, 0.0]])
    expected = [[1.2, 0.7, 1.6, 0, 0.1], [0, 0, 2, 6, 0]]
    np.testing.assert_allclose(found.enforced(off), expected, atol=1e-5)


def test_what_nothing_in_a_log_foretells_is_not_predicted(world):
    t, rng = world.rows.steps, np.random.default_rng(0)
    # Some segments are far noisier than others, as with a set point that wanders.
    noise = rng.normal(size=len(t.obs)) * np.repeat(10 ** rng.uniform(-3, -1, 16), 64)
    rows = world.rows._replace(
        steps=t._replace(next_obs=t.next_obs.at[:, 0].set(t.obs[:, 0] + noise))
    )
    model = fit(world.model, rows, jax.random.key(0), pays=jnp.ones(5))[0]
    move = model.step(t.obs, t.action, model.histories(rows))[0][:COUNT]
    assert np.ptp(move[:, 0]) < 1e-6
    assert np.median(np.abs(move - true_move(t.obs, t.action)[:COUNT])[:, 1]) < 1e-3


def test_a_rollout_at_a_cliff_does_not_drown_out_the_others():
    gradients = np.ones((16, 64, 1))
    gradients[:, 0], gradients[:, 1] = -1e4, 3
    found = np.asarray(iteration._clipped(jnp.asarray(gradients)))
    assert found.sum() > 0 > found[0, 0, 0]
    assert found[0, 1, 0] > 2.5 * found[0, 2, 0], "a transient must keep most of its weight"


def test_exploration_moves_a_state_that_is_too_slow_for_white_noise():
    config = kqjax.configure("Pendulum-v1", rule="model-based")
    rule, draws = config.plan.rule, np.random.default_rng(0).normal(size=(2000, 1))
    agent = jax.jit(lambda: rule.init(config.task, jnp.zeros(2, jnp.uint32)))()
    agent = agent.replace(own=agent.own._replace(noise=0.1, periods=jnp.array([100.0])))

    def act(step, draw):
        now = agent.replace(buffer=agent.buffer.replace(added=step))
        return rule.act(now, jnp.zeros(3), draw)[0]

    actions = np.asarray(jax.jit(jax.vmap(act))(np.arange(2000), draws))
    assert abs(actions.mean()) < 0.1 * actions.std()
    assert actions.reshape(-1, 50).mean(axis=1).std() > 3 * actions.std() / 50**0.5


def test_the_metric_finds_a_sharp_peak_among_inputs_that_move_together():
    """As a reward's near a set point, which the reading and its cause both follow."""
    rng, count, refit = np.random.default_rng(0), 2048, jax.jit(regression.fit)
    wanted, errors = rng.uniform(-1, 1, count), rng.normal(size=count) * 0.02
    errors[::8] *= 20
    x = np.c_[wanted + errors, wanted, np.exp(wanted) + 0.05 * rng.normal(size=count)]
    reward = -np.log1p(np.abs(errors) / 0.003)[:, None]
    parts = x, np.zeros((count, 1)), reward, np.ones(count), False, True
    problem, misfits = regression.Problem(*map(jnp.asarray, parts)), []
    f = regression.Regression.blank(3, 1, 1, 128)
    for number in range(10):
        f, residuals = refit(f, problem, count, jax.random.key(number))
        misfits.append(np.abs(residuals).mean() / reward.std())
    assert max(misfits[5:]) < 0.04
