"""Run one Python target under Atheris: python_target.py MODULE.CLASS FOLDER [libFuzzer's flags]."""

import importlib
import random
import sys
import tempfile
from pathlib import Path

import atheris
import tokens


def mutate(data, most, seed):
    chance = random.Random(seed)
    if chance.random() < 0.5:
        return atheris.Mutate(data, most)
    return tokens.mutate(data, chance)[:most]


def main():
    name, folder, *flags = sys.argv[1:]
    module, _, attribute = name.partition(".")
    with atheris.instrument_imports(include=["mpathd", "tomllib"]):
        kind = getattr(importlib.import_module(module), attribute)
        target = kind(Path(tempfile.mkdtemp(dir=folder)))
        for number, seed in enumerate(target.seeds()):
            Path(folder, "corpus", f"seed-{number}").write_bytes(seed)
            target(seed)  # so that what is imported on first use is instrumented too
    atheris.Setup([sys.argv[0], *flags], lambda data: target(data), custom_mutator=mutate)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
