"""Trivial designs and estimators. Study files name this file, as they would a user's own."""

import errno
import os
import signal
import time
import warnings
from pathlib import Path

import numpy as np

import sdsim
from sdsim.spec import Spec


class Noise(Spec):
    sd: float = 1.0
    shift: float = 0.0


class Normal(sdsim.DGP):
    n: int = 10
    mean: float = 0.0
    shares: tuple[float, ...] = (0.5, 0.5)
    noise: Noise = Noise()
    extra: dict[str, float] | None = None
    fault: str = ""

    def sample(self, rng):
        x = self.mean + self.noise.shift + self.noise.sd * rng.normal(size=self.n)
        if x[0] > 1:
            commit(self.fault)
        return x

    def estimands(self):
        if self.fault == "truth":
            raise ArithmeticError("no closed form")
        return {"truth": self.mean, "true_weight": by_source(self.shares)}


class Mean(sdsim.Estimator):
    scale: float = 1.0
    least_n: int = 2
    fault: str = ""
    """What happens on a sample whose first value is above 1."""

    def check(self, design):
        if design.n < self.least_n:
            raise sdsim.InputError(f"it needs {self.least_n} rows.")

    def estimate(self, sample, context):
        # Set from outside, so that they make no other estimator.
        if log := os.environ.get("TOY_LOG"):
            with Path(log).open("a", encoding="utf-8") as file:
                file.write(f"{os.getpid()}\n")
        if pause := os.environ.get("TOY_PAUSE"):
            time.sleep(float(pause))
        if sample[0] > 1:
            commit(self.fault)
        return {
            "estimate": sample.mean(),
            "se": self.scale * sample.std(ddof=1) / np.sqrt(len(sample)),
            "weight": by_source(context.design.shares),
            "coin": context.rng().random(),
        }


class Exposed(Mean):
    weather: str
    """A file that names the fault of the moment, if there is one."""

    def estimate(self, sample, context):
        if sample[0] > 1 and Path(self.weather).exists():
            commit(Path(self.weather).read_text("utf-8"))
        return super().estimate(sample, context)


class Returns(sdsim.Estimator):
    what: str

    def estimate(self, sample, context):
        return eval(self.what, {"context": context, "sdsim": sdsim, "sample": sample})


def by_source(values):
    return sdsim.Labelled("source", dict(zip("BAC", values, strict=False)))


def commit(fault):
    if fault == "error":
        warnings.warn("this looks too large", stacklevel=1)
        raise ValueError("too large, é")
    if fault == "crash":
        os._exit(3)
    if fault == "quota":
        raise OSError(errno.EDQUOT, os.strerror(errno.EDQUOT))
    if fault == "module":
        __import__("only_the_client_has_this")
    if fault == "memory":
        raise MemoryError
    if fault == "killed":
        os.kill(os.getpid(), signal.SIGKILL)
    if fault == "slow":
        time.sleep(0.8)
    if fault == "hang":
        sum(range(10**15))  # never lets go of the GIL
    if fault == "kill-worker":
        os.kill(os.getppid(), signal.SIGKILL)
        time.sleep(60)
