"""Memory limits and the compilation cache."""

import os

import pytest
from probes import finish, python

from kqjax.engines import memory
from kqjax.engines.cache import Store

V1 = "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"
V2 = "memory.max", "memory.current", "inactive_file"


@pytest.mark.parametrize(
    ("names", "groups", "mount", "place"),
    [
        (V2, "0::/jobs/7", "/ /sys/fs/cgroup rw - cgroup2 cgroup2 rw", "jobs/7"),
        (
            V1,
            "3:cpu:/\n2:memory:/jobs/7\n0::/",
            "/ /sys/fs/cgroup rw - cgroup cgroup rw,memory",
            "jobs/7",
        ),
        (V1, "2:memory:/box/a/b", "/box /sys/fs/cgroup rw shared:1 - cgroup x rw,memory", "a/b"),
    ],
    ids=["v2", "v1", "v1 in a container"],
)
def test_the_tightest_control_group_counts_less_what_is_in_use(
    names, groups, mount, place, tmp_path
):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(groups)
    (tmp_path / "proc/self/mountinfo").write_text(
        f"1 1 0:1 / /proc rw - proc proc rw\n2 1 0:2 {mount}"
    )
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


def test_a_mount_point_may_be_any_bytes(tmp_path):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text("0::/")
    (tmp_path / "proc/self/mountinfo").write_bytes(
        b"1 1 0:1 / /media/caf\xe9\x85\x0c rw - vfat x rw\n"
        b"2 1 0:2 / /my\\040groups rw - cgroup2 cgroup2 rw\n"
    )
    (tmp_path / "my groups").mkdir()
    (tmp_path / "my groups/memory.max").write_text("900")
    (tmp_path / "my groups/memory.current").write_text("100")
    assert memory.cgroup_room(tmp_path) == [800]


def test_a_store_sees_any_flipped_bit_and_drops_what_was_used_longest_ago(tmp_path):
    store = Store(tmp_path, most_bytes=100)
    store.put("a", b"first")
    whole = (tmp_path / "a").read_bytes()
    for i in range(len(whole)):
        (tmp_path / "a").write_bytes(whole[:i] + bytes([whole[i] ^ 4]) + whole[i + 1 :])
        assert store.get("a") is None
    (tmp_path / "b").write_bytes(whole)
    assert store.get("b") is None, "another key's entry"
    for age, key in enumerate("ab"):
        store.put(key, key.encode())
        os.utime(tmp_path / key, (age, age))
    assert store.get("a") == b"a"
    store.put("c", b"c" * 30)
    assert [store.get(key) for key in "abc"] == [b"a", None, b"c" * 30]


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
    (entry,) = tmp_path.glob("kqjax/*/*")
    whole = entry.read_bytes()
    for damaged in (whole[:-20], b"", whole[:99] + bytes([whole[99] ^ 1]) + whole[100:]):
        entry.write_bytes(damaged)
        assert run(tmp_path) == ("6 0\n", "")
    assert run(tmp_path) == ("6 1\n", ""), "the entry was not written again"
    assert run(os.devnull) == ("6 0\n", "")


@pytest.mark.slow
def test_the_command_line_traces_again_only_what_differs_or_is_damaged(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    code = """
import sys, jax, kqjax.cli
names = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="", **__: names.append(fun_name if "trace" in event else "")
)
kqjax.cli.main(sys.argv[1:])
print(sum(name.startswith("fresh_") for name in set(names)) > 0)
"""

    def run(*settings):
        words = f"train paper-16 --steps 1000 --cores 1 --quiet --overwrite --out {tmp_path}/run"
        words += " --set capacity=16 max_capacity=16 held_out_steps=0"
        env = {"XDG_CACHE_HOME": str(tmp_path)}
        output = finish(python("-c", code, *words.split(), *settings, env=env))[0]
        return output.split()[-1] == "True", (tmp_path / "run" / "metrics.csv").read_text()

    traced, metrics = run()
    assert traced
    for path in tmp_path.glob("kqjax/*/programs/*"):
        path.write_bytes(path.read_bytes()[:-20])
    assert run() == (True, metrics)
    assert run() == (False, metrics)
    for setting, anew in [("step_size=0.1", False), ("env_params={power=0.003}", True)]:
        traced, other = run(setting)
        assert traced == anew and other != metrics
