"""On a first run, a second process compiles the estimator while this one reads and prepares bars.

numba compiles on one core. The job loads whichever loops the helper has saved by the time that it
needs them, and compiles the rest itself.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import numpy as np

from mqdist.estimation.memory.features import Exponential
from mqdist.estimation.regression.gram import accumulate
from mqdist.estimation.regression.moments import Contribution
from mqdist.estimation.weighted import features_of
from mqdist.model.code_cache import never_compiled
from mqdist.model.contract import Block
from mqdist.model.kernels import rank_one
from mqdist.schema.settings import Model


@contextmanager
def head_start(model: Model) -> Iterator[None]:
    with ExitStack() as stack:
        if model.method != "paper" and never_compiled(accumulate):
            with suppress(OSError):
                helper = subprocess.Popen(
                    [sys.executable, "-P", "-m", __name__, *["memory"] * model.memory],
                    env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                )
                stack.enter_context(helper)
                stack.callback(helper.kill)
        yield


def compile_estimation(*, memory: bool) -> None:
    """The code depends only on the types of the arguments, so any small sample will do."""
    model, pair = Model(lags=2), np.array([[0, 1]])
    block = Block(np.ones((2, 2, 8), np.float32), None, np.arange(2))
    Contribution(pair, [features_of(model, 2)])(block)
    if memory:
        Contribution(pair, [Exponential.of(model, 2)])(block)
    rank_one(np.eye(2))


if __name__ == "__main__":
    compile_estimation(memory="memory" in sys.argv)
