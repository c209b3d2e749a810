"""Figures printed beside their targets, and an exit status that says whether all were met."""

from mpathd.config.errors import RunError


class Verdicts:
    def __init__(self) -> None:
        self._missed = 0

    def judge(self, figure: str, target: str, met: bool) -> None:
        print(f"{figure} (target: {target}): {'ok' if met else 'MISSED'}", flush=True)
        self._missed += not met

    def finish(self) -> None:
        if self._missed:
            raise RunError(f"targets missed: {self._missed}")
