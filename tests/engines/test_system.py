"""Memory limits and the compilation cache."""

import os

import pytest
from probes import finish, python

from kqjax.engines import memory

V1 = "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"
V2 = "memory.max", "memory.current", "inactive_file"


@pytest.mark.parametrize(
    ("names", "groups", "place"),
    [
        (V2, "0::/jobs/7", "jobs/7"),
        (V1, "3:cpu:/\n2:memory:/jobs/7\n0::/", "memory/jobs/7"),
        (V2, "0::/a/b/unseen", "a/b"),
    ],
    ids=["v2", "v1", "a group that is not mounted"],
)
def test_the_tightest_control_group_counts_less_what_is_in_use(names, groups, place, tmp_path):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(groups)
    own = tmp_path / "sys/fs/cgroup" / place
    own.mkdir(parents=True)
    for folder, limit, used in (
        (own, 900, 100),
        (own.parent, 1000, 700),
        (own.parents[1], "max", 1),
    ):
        (folder / names[0]).write_text(f"{limit}\n")
        (folder / names[1]).write_text(f"{used}\n")
        (folder / "memory.stat").write_text(f"anon 3\n{names[2]} 50\n")
    assert memory.cgroup_room(tmp_path) == [850, 350]
    assert memory.cgroup_room(tmp_path / "nowhere") == []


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
