"""What needs a process of its own: several devices, several hosts, and signals."""

import random
import shlex
import signal
import socket
import time

import numpy as np
import psutil
import pytest
from probes import assert_same_run, finish, python

import kqjax

SHORT = shlex.split(
    "paper-11 --seeds 5 --steps 600 --set buffer_size=500 eval_every=300 capacity=64 --quiet"
)
X64 = {"JAX_ENABLE_X64": "1"}


def cli(*args, env=None):
    return python("-m", "kqjax", *args, env=env)


@pytest.fixture(scope="module")
def one_device(tmp_path_factory):
    out = tmp_path_factory.mktemp("one")
    finish(cli("train", *SHORT, "--cores", 1, "--out", out, env=X64))
    return kqjax.load_run(out)


def assert_matches(folder, reference, devices):
    run = kqjax.load_run(folder)
    assert run.summary["machine"]["devices"] == devices
    assert len(set(run.metrics["train_loss"][:, -1])) == 5
    for name, values in reference.metrics.items():
        np.testing.assert_allclose(run.metrics[name], values, rtol=1e-6, err_msg=name)


@pytest.mark.slow
def test_four_vmapping_devices_match_one(one_device, tmp_path):
    finish(cli("train", *SHORT, "--cores", 4, "--batching", "vmap", "--out", tmp_path, env=X64))
    assert_matches(tmp_path, one_device, devices=4)
    with pytest.raises(kqjax.InputError, match="JAX_ENABLE_X64=1"):
        kqjax.resume(tmp_path, steps=700)


# Two hosts on one machine. JAX has no public way to keep the CPUs' collectives on loopback.
AS_A_HOST = """
import sys, jax, kqjax, kqjax.cli
from jax._src import distributed, xla_bridge
from jax._src.lib import _jax
kqjax.tune_cpu(1)
kqjax.tune_cpu = lambda *_, **__: None
address, number, *words = sys.argv[1:]
jax.distributed.initialize(address, 2, int(number), coordinator_bind_address=address)
gloo = _jax.make_gloo_tcp_collectives(distributed.global_state.client, hostname="127.0.0.1")
xla_bridge.register_backend_factory("cpu", lambda: xla_bridge.make_cpu_client(collectives=gloo))
sys.exit(kqjax.cli.main(words))
"""


@pytest.fixture
def address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


@pytest.mark.slow
def test_one_machines_cpus_are_not_split_among_processes(address):
    cluster = ["--coordinator", address, "--processes", 2, "--process-id"]
    for host in [cli("train", *SHORT, *cluster, i) for i in range(2)]:
        assert "Drop --coordinator" in finish(host, 2)[1]


@pytest.mark.slow
def test_two_processes_match_one(one_device, address, tmp_path):
    words = ["train", *SHORT, "--out", tmp_path]
    hosts = [python("-c", AS_A_HOST, address, i, *words, env=X64) for i in range(2)]
    addresses, deadline = set(), time.monotonic() + 900
    try:
        while all(host.poll() is None for host in hosts) and time.monotonic() < deadline:
            for connection in psutil.Process(hosts[0].pid).net_connections():
                addresses |= {end.ip for end in (connection.laddr, connection.raddr) if end}
            time.sleep(0.1)
        outputs = [finish(host)[0] for host in hosts]
    finally:
        for host in hosts:
            host.kill()
    assert addresses
    assert addresses <= {"127.0.0.1", "::ffff:127.0.0.1"}
    assert ["Saved in" in text for text in outputs] == [True, False]
    assert_matches(tmp_path, one_device, devices=2)


def wait_for_save(process, folder, saves):
    checkpoint, seen = folder / "checkpoint.safetensors", set()
    while len(seen) < saves + 2:  # the one found, and the one that opens the run
        assert process.poll() is None, (
            process.communicate()[1] or "the run ended too soon to be stopped"
        )
        if checkpoint.exists():
            seen.add(checkpoint.stat().st_mtime_ns)
        time.sleep(0.002)


@pytest.mark.slow
def test_a_killed_or_interrupted_run_ends_as_if_left_alone(tmp_path):
    source = "paper-12 --steps 50000 --set eval_every=1000 buffer_size=5000 capacity=32"
    whole, broken = tmp_path / "whole", tmp_path / "broken"
    train = ["train", *source.split(), "checkpoint_seconds=0", "--seeds", 2, "--quiet", "--out"]
    finish(cli(*train, whole))

    command, rng = [*train, broken], random.Random(0)
    for sign in (signal.SIGKILL, signal.SIGKILL, signal.SIGINT):
        process = cli(*command)
        wait_for_save(process, broken, 3)
        with pytest.raises(kqjax.InputError, match="another process"):
            kqjax.resume(broken)
        time.sleep(rng.uniform(0, 0.05))
        process.send_signal(sign)
        _, err = finish(process, -9 if sign == signal.SIGKILL else 130)
        command = ["resume", broken, "--quiet"]
    assert f"saved at step {kqjax.load_run(broken).summary['step']}" in err
    assert "Traceback" not in err
    finish(cli(*command))
    assert_same_run(whole, broken)


def test_importing_changes_nothing():
    code = """
import os, jax
before = dict(os.environ), dict(jax.config.values)
import kqjax, kqjax.plots
assert before[0] == dict(os.environ)
assert all(jax.config.values[name] == value for name, value in before[1].items())
kqjax.tune_cpu(3)
print(jax.device_count())
"""
    assert finish(python("-c", code))[0] == "3\n"
