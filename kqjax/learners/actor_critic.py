"""A kernel actor-critic: soft actor-critic, with additive kernel expansions for its networks.

For each batch of stored steps, with the rewards of n steps summed in R:

    y = R + γⁿ Q̄(s′, a′),   a′ ~ π(s′)        Q̄ follows Q slowly
    Q ← Q − ∇ (Q(s, a) − y)²                  for each of two critics
    π ← π + ∇ (Q(s, a) − α log π(a | s)),  a ~ π(s)
    α keeps the entropy of π at its target

Adam moves the weights, the atoms and the heads' projections. Every round does the same work, with
no solve and no branch. The policy is a running average of the actor, which evens out its swings.
Observations and values are in standard units, actions from −1 to 1, and batches on the last axis.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from kqjax.core.settings import POSITIVE, part, setting
from kqjax.envs.task import Task
from kqjax.learners.agent import Agent
from kqjax.learners.parts.windows import Units, Windows
from kqjax.learners.rounds import InRounds, concluded, for_an_actor, round_key, schedule
from kqjax.learners.values import Values
from kqjax.policies.actor import Actor, critic_inputs, critic_mixing
from kqjax.policies.policy import preprocessing
from kqjax.rkhs.additive import Additive
from kqjax.rkhs.domain import Domain

# These and the defaults were tuned together, on the tasks that docs/results.md marks so.
_DIMENSIONS, _ATOMS = 4, 16  # of a head
_LONGEST_DISCOUNT = 0.992  # with more, a walker that can fall learns to stand still
_LAST_RATE = 0.1  # of learning_rate, at the end of the run
_FOLLOWING, _AVERAGING = 0.04, 0.01  # of the slow critics and of the policy, for each batch
_PESSIMISM = 0.5  # from the critics' mean toward the lower one, where episodes can fail
_ACTION_SCALE = 1.5  # so that actions spread about as far as observations in standard units
_FIRST_TEMPERATURE = 0.002  # in standard units of value
_CHOICE_ENTROPY = 0.3  # the target, as a share of the most that a choice can have
_TABLE_RATE = 0.2  # of random actions, where all observations are discrete
_NOISE_HOLD = 4  # steps for which half of the exploration's noise stays the same
_VISITED = 256  # observations that the policy keeps, to be drawn and compressed by
_ADAM = optax.chain(optax.scale_by_adam(), optax.add_decayed_weights(0.01))


class Networks(NamedTuple):
    actor: Additive  # gives each action's mean and its noise's size, or each choice's score
    log_temperature: Array  # α
    critics: Additive  # two, along a first axis
    slow_critics: Additive
    average: Additive  # of the actor
    actor_moments: Any
    critic_moments: Any


class LearnerState(NamedTuple):
    key: Array
    networks: Networks
    units: Units


class ActorCritic(InRounds):
    values: Values = part()
    heads: int = setting(16, int, "[2, 1024]")  # of each critic. The actor has half as many
    learning_rate: float = setting(8e-3, float, POSITIVE)
    target_entropy: float = setting(-0.5, float, "(-inf, 0.69)")  # of each real action
    return_steps: int = setting(4, int, "[1, 64]")  # n
    batch_size: int = setting(128, int, "[1, 65536]")
    updates: int = setting(50, int, "[2, 65536]")  # of the critics in a round; the actor gets half

    def init(self, task: Task, key: Array) -> Agent:
        size, domain = task.obs_size, task.actions.domain
        keys, real = jax.random.split(round_key(key, jnp.int32(0)), 3), int(np.sum(~domain.hot))
        shape = (_DIMENSIONS, _ATOMS)
        actor = Additive.random(keys[0], size, 2 * domain.width, (self.heads // 2, *shape))
        critics = jax.vmap(
            lambda k: Additive.random(k, size + real, 1 + domain.width - real, (self.heads, *shape))
        )(keys[1:])
        alpha = jnp.log(jnp.full((), _FIRST_TEMPERATURE))
        moments = _ADAM.init((actor, alpha)), _ADAM.init(critics)
        own = LearnerState(
            key, Networks(actor, alpha, critics, critics, actor, *moments), Units.none(size)
        )
        parts = preprocessing(task) | self._for_the_policy(own, domain)
        policy = Actor(**parts, visited=jnp.zeros((_VISITED, size)), is_squashed=True)
        return self.new_agent(policy, own)

    def draw(self, task: Task, keys: Array) -> Array:
        return jax.random.normal(keys[0], (task.actions.domain.width,))

    def act(self, agent: Agent, obs: Array, draws: Array) -> Array:
        """A sample of π. Noise that lasts carries a slow system further than white noise does."""
        own, domain, count = agent.own, agent.policy.actions.domain, self.num_envs
        span = agent.buffer.added // (_NOISE_HOLD * count) * count + agent.buffer.added % count
        held = jax.random.normal(
            jax.random.fold_in(round_key(own.key, jnp.int32(-1)), span), draws.shape
        )
        noise = ((draws + held) / 2**0.5)[:, None]
        action = sample(own.networks.actor, own.units.standard(obs[None]), noise, domain)[0]
        if domain.hot.any():  # the highest of the log odds plus Gumbel's noise is a sample of them
            gumbel = -jnp.log(-jax.scipy.stats.norm.logcdf(noise))
            action = jnp.where(domain.hot[:, None], jnp.log(jnp.abs(action)) + gumbel, action)
        return domain.from_unit(action[:, 0])

    def update(self, agent: Agent, step: Array, due: Array) -> Agent:
        own, domain, count = agent.own, agent.policy.actions.domain, self.updates // 2
        for_rows, for_noise = jax.random.split(round_key(own.key, step))
        uniform = jax.random.uniform(for_rows, (count, 2 * self.batch_size))
        discount = self.values.discount
        windows = Windows.of(agent.buffer, uniform, self.return_steps, self.num_envs, discount)
        units = Units.of(agent.buffer, agent.rewards, discount)
        bounds = tuple(
            units.of_value(x, discount) for x in self.values.bounds(agent.rewards, domain)
        )
        rate = self.learning_rate * (1 - (1 - _LAST_RATE) * self.progress(step))

        def learn(networks: Networks, inputs: tuple[Windows, Array]) -> tuple[Networks, Array]:
            batch = units.of_windows(inputs[0], domain)
            return self._learn(networks, batch, inputs[1], domain, bounds, units.can_end, rate)

        noise = jax.random.normal(for_noise, (count, domain.width, 3 * self.batch_size))
        networks, squares = lax.scan(learn, own.networks, (windows, noise))
        own = LearnerState(own.key, networks, units)
        visited = jnp.resize(windows.obs[0], (_VISITED, agent.buffer.obs_size))
        policy = agent.policy.replace(**self._for_the_policy(own, domain), visited=visited)
        square = squares.mean() * units.value**2
        return concluded(agent, policy, own, square, jnp.isfinite(square), due)

    def _learn(
        self,
        old: Networks,
        batch: Windows,
        noise: Array,
        domain: Domain,
        bounds: tuple[Array, ...],
        can_end: Array,
        rate: Array,
    ) -> tuple[Networks, Array]:
        """A step of the critics on each half of ``batch``, and one of the actor."""
        size, alpha = self.batch_size, jnp.exp(old.log_temperature)

        def value(critics: Additive, obs: Array, action: Array) -> Array:
            q = both_values(critics, obs, action, domain)
            return (q[0] + q[1] - _PESSIMISM * can_end * jnp.abs(q[0] - q[1])) / 2

        next_action = sample(old.actor, batch.next_obs, noise[:, size:], domain)[0]
        onward = jnp.clip(value(old.slow_critics, batch.next_obs, next_action), *bounds)
        targets = batch.reward + batch.discount * onward

        def critic_loss(critics: Additive, rows: slice) -> Array:
            q = both_values(critics, batch.obs[:, rows], batch.action[:, rows], domain)
            return jnp.mean((q - targets[rows]) ** 2)

        critics, critic_moments = old.critics, old.critic_moments
        for rows in (slice(size), slice(size, None)):
            square, gradient = jax.value_and_grad(critic_loss)(critics, rows)
            critics, critic_moments = _descend(critics, gradient, critic_moments, rate)

        def actor_loss(both: tuple[Additive, Array]) -> Array:
            action, entropy = sample(both[0], batch.obs[:, :size], noise[:, :size], domain)
            excess = lax.stop_gradient(entropy.mean()) - self._entropy(domain)
            gain = value(critics, batch.obs[:, :size], action) + alpha * entropy
            return both[1] * excess - gain.mean()

        both = (old.actor, old.log_temperature)
        both, actor_moments = _descend(both, jax.grad(actor_loss)(both), old.actor_moments, rate)
        slow = optax.incremental_update(critics, old.slow_critics, _FOLLOWING)
        average = optax.incremental_update(both[0], old.average, _AVERAGING)
        moments = actor_moments, critic_moments
        return Networks(both[0], both[1], critics, slow, average, *moments), square

    def _entropy(self, domain: Domain) -> Any:
        choices = _CHOICE_ENTROPY * float(np.log(domain.counts).sum())
        return choices + self.target_entropy * int(np.sum(~domain.hot))

    def _for_the_policy(self, own: LearnerState, domain: Domain) -> dict[str, Any]:
        """In the task's own units: the average actor without its noise, and the critics' mean."""
        units, critics = own.units, own.networks.critics
        critic = Additive.joined([jax.tree.map(lambda x, i=i: x[i], critics) for i in range(2)])
        real, outputs = len(critic.origin) - len(units.mean), len(critic.bias)
        level = jnp.eye(outputs)[0] * units.reward / (1 - self.values.discount)
        mean = jnp.concatenate([units.mean, jnp.zeros(real)])
        spread = jnp.concatenate([units.spread, jnp.full(real, 1 / _ACTION_SCALE)])
        means = own.networks.average.outputs(jnp.eye(2 * domain.width, domain.width))
        return {
            "network": means.of_scaled(units.mean, units.spread),
            "critic": critic.outputs(jnp.eye(outputs) * units.value / 2, level).of_scaled(
                mean, spread
            ),
            "curvature": jnp.zeros(domain.width),
        }

    @classmethod
    def defaults(cls, task: Task, given: Mapping[str, Any]) -> dict[str, Any]:
        # Where Q is a table, no entry learns from its neighbours. So each must be tried again and
        # again, and those tries would bias a longer target.
        is_a_table = task.observations.domain.discrete
        found = super().defaults(task, given) | schedule(task, given, 50)
        found |= for_an_actor({"explore_end": _TABLE_RATE if is_a_table else 0.0, **given})
        if is_a_table:
            found["return_steps"] = 1
        discount = float(np.clip(1 - 1 / (task.time_limit or np.inf), 0.9, _LONGEST_DISCOUNT))
        return found | {"discount": discount, "updates": max(found["fit_every"], 2)}

    def idle_settings(self, task: Task) -> dict[str, str]:
        return (
            {"target_entropy": "the actions are discrete"} if task.actions.domain.discrete else {}
        )

    def workspace(self, slots: int, held_out: int) -> int:
        kernels = 8 * self.heads * _ATOMS * (self.batch_size + held_out)
        return kernels + 256 * self.updates * self.batch_size


def sample(actor: Additive, obs: Array, noise: Array, domain: Domain) -> tuple[Array, Array]:
    """Actions of π, with the probabilities of the choices in their places; and π's entropy.

    Q is linear in a choice, so those give its expectation exactly.
    """
    mean, raw = jnp.split(actor.of_columns(obs), 2)
    log_size = 8 * jax.nn.sigmoid(raw + 1.5) - 7  # from e⁻⁷ to e, and about 0.6 at first
    u = mean + jnp.exp(log_size) * noise
    # −log of the normal density, and log of the slope of tanh.
    entropy = (noise**2 + np.log(2 * np.pi)) / 2 + log_size
    action, entropy = jnp.tanh(u), entropy + 2 * (np.log(2) - u - jax.nn.softplus(-2 * u))
    if domain.hot.any():
        logs = jnp.concatenate([jax.nn.log_softmax(mean[span], axis=0) for span in domain.spans])
        action = jnp.where(domain.hot[:, None], jnp.exp(logs), action)
        entropy = jnp.where(domain.hot[:, None], -jnp.exp(logs) * logs, entropy)
    return action, entropy.sum(axis=0)


def both_values(critics: Additive, obs: Array, action: Array, domain: Domain) -> Array:
    inputs = critic_inputs(obs, _ACTION_SCALE * action, domain, axis=0)
    outputs = jax.vmap(Additive.of_columns, (0, None))(critics, inputs)
    return jnp.sum(outputs * critic_mixing(action, domain, axis=0), axis=1)


def _descend(parameters: Any, gradient: Any, moments: Any, rate: Array) -> tuple[Any, Any]:
    direction, moments = _ADAM.update(gradient, moments, parameters)
    return jax.tree.map(lambda x, d: x - rate * d, parameters, direction), moments
