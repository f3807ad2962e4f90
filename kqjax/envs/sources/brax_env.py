"""Environments of Brax and MuJoCo Playground, which share one interface.

Their training wrappers reuse one start and hide an episode's last observation. So those are taken
off, and the rest gets gymnax's interface, under which kqjax counts the steps and resets.
"""

import copy
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array, lax

from kqjax.core.errors import InputError, first_line, suggest
from kqjax.envs.sources import gymnax_env
from kqjax.envs.sources.origin import Origin
from kqjax.envs.task import Task

_TAKEN_OFF = ("AutoResetWrapper", "BraxAutoResetWrapper", "VmapWrapper", "EvalWrapper")
_RANDOMIZING = ("DomainRandomizationVmapWrapper", "BraxDomainRandomizationVmapWrapper")
_USUAL_LENGTH = 1000  # Brax's own default
_OWN_PARAMS = ("max_steps_in_episode",)


@struct.dataclass
class Params:
    max_steps_in_episode: int


class State(NamedTuple):
    inner: Any
    time: Array


@functools.cache
def factory(suite: str, name: str) -> Callable[..., Any]:
    """For ``playground:name`` or ``brax:name``. Its arguments are the environment's settings."""
    try:
        if suite == "brax":
            from brax import envs

            def load(**changes: Any) -> Any:
                return envs.get_environment(name, **changes)

            known = list(envs._envs)
        else:
            from mujoco_playground import registry

            def load(**changes: Any) -> Any:
                return registry.load(name, config_overrides={"impl": "jax"} | changes)

            known = list(registry.ALL_ENVS)
    except ImportError as error:
        raise InputError(
            f'{suite}:{name} needs pip install "kqjax[{suite}]": {first_line(error)}'
        ) from error
    if name not in known:
        raise InputError(f"{suite} has no environment '{name}'.{suggest(name, known)}")
    return lambda **changes: load(**{k: x for k, x in changes.items() if k not in _OWN_PARAMS})


def adapt(env: Any, origin: Origin) -> Task | None:
    if not all(hasattr(type(env), name) for name in ("reset", "step", "action_size")):
        return None
    config = getattr(env, "_config", {})  # Playground's
    if config.get("impl", "jax") != "jax":
        raise InputError(
            f"{origin.name} uses {config['impl']}, whose state cannot be saved or mapped over "
            'seeds. Load it with config_overrides={"impl": "jax"}'
        )
    timing = {"episode_length": _USUAL_LENGTH, "action_repeat": 1}
    timing = {name: config.get(name, usual) for name, usual in timing.items()}
    bare = _unwrapped(env, timing, origin.name)
    return gymnax_env.adapt(_adapter()(bare, **timing), origin)


def _unwrapped(env: Any, timing: dict[str, int], name: str) -> Any:
    """Without the training wrappers, but with the user's own. Their ``timing`` is filled in."""
    if (inner := vars(env).get("env")) is None:
        return env
    kinds = {cls.__name__ for cls in type(env).__mro__}
    if kinds & set(_RANDOMIZING):
        raise InputError(
            f"{name} randomizes a batch of models, which kqjax cannot step one by one. "
            "Draw the randomization in reset, and pass the bare environment"
        )
    bare = _unwrapped(inner, timing, name)
    if "EpisodeWrapper" in kinds:
        timing |= {key: getattr(env, key) for key in timing}
        return bare
    if kinds & set(_TAKEN_OFF):
        return bare
    if bare is not inner:
        env = copy.copy(env)
        env.env = bare
    return env


@functools.cache
def _adapter() -> type:
    """The class is made late, since importing gymnax takes two seconds."""
    from gymnax.environments import environment, spaces

    class Adapter(environment.Environment):
        has_a_costly_reset = True

        def __init__(self, env: Any, episode_length: int, action_repeat: int) -> None:
            self._env, self._repeats = env, action_repeat
            self._params = Params(-(-episode_length // action_repeat))

        @property
        def default_params(self) -> Any:
            return self._params

        def reset_env(self, key: Array, params: Any) -> tuple[Any, State]:
            # Some keep the key in their state, and expect plain numbers there.
            inner = self._env.reset(jax.random.bits(key, (2,), jnp.uint32))
            return _reading(inner), State(inner, jnp.int32(0))

        def step_env(self, key: Array, state: State, action: Any, params: Any) -> tuple:
            def repeat(before: Any, _: None) -> tuple[Any, tuple[Array, Array]]:
                after = self._env.step(before, action)
                return after, (after.reward, after.done > 0)

            # A copy of the containers, which a step writes into.
            inner, (reward, done) = repeat(jax.tree.map(lambda x: x, state.inner), None)
            if self._repeats > 1:
                inner, (rewards, ends) = lax.scan(repeat, inner, length=self._repeats - 1)
                reward, done = reward + rewards.sum(), done | ends.any()
            # Playground ends an episode whose physics has blown up. It ends where it last was.
            obs, reward = jax.tree.map(
                lambda new, old: jnp.where(done & ~jnp.isfinite(new).all(), old, new),
                (_reading(inner), reward),
                (_reading(state.inner), 0.0),
            )
            return obs, State(inner, state.time + 1), reward, done, {}

        def observation_space(self, params: Any) -> Any:
            try:
                shapes = jax.eval_shape(lambda: self.reset_env(jax.random.key(0), params)[0])
            except Exception as error:
                cure = ". Brax needs MuJoCo 3: install the extra brax in a new virtual environment"
                hint = cure * ("MjModel" in str(error))
                raise InputError(
                    f"the environment's reset fails: {first_line(error)}{hint}"
                ) from error

            def space(x: Any) -> Any:
                if isinstance(x, Mapping):
                    return spaces.Dict({name: space(part) for name, part in x.items()})
                return spaces.Box(-jnp.inf, jnp.inf, x.shape)

            return space(shapes)

        def action_space(self, params: Any) -> Any:
            return spaces.Box(-1.0, 1.0, (self._env.action_size,))

    return Adapter


def _reading(state: Any) -> Any:
    """Beside "state", Playground gives what only a simulator knows, for a critic."""
    return state.obs.get("state", state.obs) if isinstance(state.obs, Mapping) else state.obs
