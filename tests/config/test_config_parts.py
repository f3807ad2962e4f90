"""Every declared setting reaches the result, or is said not to."""

import warnings

import jax
import pytest
from jax.interpreters import partial_eval

import kqjax
from kqjax.config import unused
from kqjax.config.config import RunSettings, known_specs
from kqjax.learners import RULES
from kqjax.training.evaluation import Evaluation

NAMED = [x for x in RULES if x != "auto"]  # which tells of idle settings once it has chosen


BY_HAND = {
    "bandwidth": [1, 1, 1, 1],
    "batch_size": 2,
    "target_entropy": -2.0,
    "max_capacity": 4096,
    "softmax_sharpness": 2.0,
    "value_max": 9.0,
}


def another(config, name):
    spec, value = known_specs()[name], getattr(config, name)
    if name in BY_HAND:
        return BY_HAND[name]
    if spec.kind is str:
        return next(x for x in spec.choices if x != value)
    if spec.kind is bool:
        return not value
    if spec.kind is int:
        return 1000 if value is None else value + (-1 if name == "capacity" else 1)
    return 1.5 if "[1," in spec.range else 0.123


def said(*args, **settings):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        config = kqjax.configure(*args, **settings)
    return config, [str(x.message) for x in caught if x.category is kqjax.TrainingWarning]


@pytest.mark.parametrize("rule", NAMED)
def test_each_setting_changes_the_plan_or_is_named(rule):
    base, refused = kqjax.configure("Pendulum-v1", rule=rule), set()

    def whole_plan(config):
        course = RunSettings.pick(vars(config))
        return jax.tree.flatten((config.plan, config.evaluation, course))

    for name in known_specs().keys() - {"rule"}:
        try:
            config, lines = said(base, **{name: another(base, name)})
        except kqjax.InputError as error:
            assert name in str(error)
            refused.add(name)
            continue
        named = any(line.startswith(f"{name} has no effect") for line in lines)
        assert named or whole_plan(config) != whole_plan(base), name
    assert refused <= {"kernel", "batch_size"}


@pytest.mark.parametrize("rule", NAMED)
def test_training_reads_each_real_setting_that_is_not_named(rule):
    """A setting may be in the plan, and yet reach no result."""
    config = said("Pendulum-v1", rule=rule, steps=300, capacity=16)[0]
    names = [name for name, spec in known_specs().items() if spec.real and getattr(config, name)]

    def trained(values):
        changed = config.replace(**dict(zip(names, values, strict=True)))
        return kqjax.advance(changed, kqjax.init(changed, jax.random.key(0)), 300)[0].policy

    program = jax.make_jaxpr(trained)([getattr(config, name) for name in names]).jaxpr
    read = partial_eval.dce_jaxpr(program, [True] * len(program.outvars))[1]
    ignored = {name for name, flag in zip(names, read, strict=True) if not flag}
    assert ignored and ignored <= unused.reasons(config).keys() | Evaluation.specs().keys()
