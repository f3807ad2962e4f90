"""A rule and kernels as a user would write them."""

import jax.numpy as jnp

from kqjax import Kernel, Rule, setting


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


class Radial(Kernel):
    @staticmethod
    def factor(x, centers, bandwidth):
        return 1 / (1 + (((x[..., None] - centers) / bandwidth[:, None]) ** 2).sum(-2))
