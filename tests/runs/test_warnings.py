"""What is said of a run that went badly."""

import pytest

import kqjax


def test_many_seeds_get_one_warning_for_each_kind_of_trouble():
    config = kqjax.configure("paper-16", steps=500, eval_every=500, eval_episodes=2, parsimony=1e6)
    with pytest.warns(kqjax.TrainingWarning) as caught:
        run = kqjax.train(config, seeds=12)
    said = [str(x.message) for x in caught if x.category is kqjax.TrainingWarning]
    assert said == run.summary["warnings"] and len(said) == 2
    assert (
        "12 of 12" in said[0]
        and "seed 0, seed 1" in said[0]
        and "dictionary that shrank" in said[0]
    )
    with pytest.raises(kqjax.InputError, match=r"may do harm.*no better"):
        kqjax.save_policy(run.policy().guarded(fallback=[0]), "never.c")
