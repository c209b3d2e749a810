"""What every other test here relies on."""

import os
import subprocess
import sys

import pytest
from virtual_network import Network
from virtual_traffic import Stream


def history(folder, seed):
    """A digest of every datagram of a lossy mesh that has a failure and a restart."""
    with Network(folder, seed) as net:
        net.record()
        for pair in "ab", "bc", "ac", "ac":
            cable = net.join(
                *pair, {"rate": "2Mbit", "delay": "5ms", "jitter": "2ms", "loss": 0.01}
            )
        net.start()
        Stream(net["a"], net["c"], 5e6)
        net.run(1)
        cable.cut()
        net["b"].kill()
        net["b"].start()
        net.run(6)
        return net.digest.hexdigest()


def test_a_seed_gives_the_same_packets_in_any_process_and_another_seed_does_not(tmp_path_factory):
    code = f"import pathlib, {__name__} as t; print(t.history(pathlib.Path.cwd(), 1))"
    env = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONHASHSEED": "7"}
    new = tmp_path_factory.mktemp
    there = subprocess.check_output([sys.executable, "-c", code], cwd=new("x"), env=env, text=True)
    assert history(new("x"), 1) == there.strip() != history(new("x"), 2)


@pytest.mark.parametrize(("encrypt", "outer"), [(False, 60), (True, 80)])
def test_a_full_link_carries_its_rate_less_the_headers(net, encrypt, outer):
    net.join("a", "b", {"rate": "20Mbit", "delay": "10ms"})
    net.start(encrypt=encrypt)
    stream = Stream(net["a"], net["b"], 30e6)
    net.run(4)
    assert stream.goodput(2) == pytest.approx(20e6 * 1400 / (1400 + outer), rel=0.01)
