"""The cache of compiled programs."""

import os

import pytest
from probes import finish, python


@pytest.mark.slow
def test_the_cache_is_used_and_may_be_damaged_unusable_or_off(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    code = """
import jax, kqjax
hits = []
jax.monitoring.register_event_listener(lambda name, **_: hits.append(name.endswith("cache_hits")))
kqjax.tune_cpu(1)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
print(jax.jit(lambda x: x * 3)(2), sum(hits))
"""

    def run(home, **env):
        return finish(python("-c", code, env={"XDG_CACHE_HOME": str(home), **env}))

    assert run(tmp_path) == ("6 0\n", "")
    assert run(tmp_path) == ("6 1\n", "")
    assert run(tmp_path, KQJAX_CACHE="0") == ("6 0\n", "")
    (entry,) = tmp_path.glob("kqjax/*/*-cache")
    whole = entry.read_bytes()
    for damaged in (whole[:-20], b"", whole[:99] + bytes([whole[99] ^ 1]) + whole[100:]):
        entry.write_bytes(damaged)
        assert run(tmp_path) == ("6 0\n", "")
    assert run(os.devnull) == ("6 0\n", "")
