"""A short pass of every fuzz target from a fixed seed. run.py makes the long one."""

import importlib
import random

import pytest
import run
import tokens


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fuzz")
    run.build(folder, "-O0")
    return folder


@pytest.mark.parametrize("name", run.C_TARGETS)
def test_the_engine_survives(name, built):
    passed, line = run.fuzz(name, built, "-seed=1", "-runs=400")
    assert passed, (built / name / "log").read_text(errors="replace")[-4000:]
    assert int(line.partition(" runs")[0].split()[-1]) >= 400  # libFuzzer may overshoot


@pytest.mark.parametrize("name", run.PYTHON_TARGETS)
def test_only_the_documented_error_comes_out(name, tmp_path):
    """Without Atheris, whose instrumenting alone would take longer than this does."""
    module, _, attribute = run.PYTHON_TARGETS[name].partition(".")
    target = getattr(importlib.import_module(module), attribute)(tmp_path)
    seeds, chance = target.seeds(), random.Random(1)
    assert seeds
    for seed in seeds:
        target(seed)
    for _ in range(100):
        seed = chance.choice(seeds)
        at = chance.randrange(len(seed))
        target(tokens.mutate(seed, chance))
        target(seed[:at] + chance.randbytes(chance.randrange(3)) + seed[at + 1 :])
