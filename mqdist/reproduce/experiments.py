"""The experiments, with the paper's parameters. Matrices are (target, source)."""

from dataclasses import dataclass

from mqdist.model.events.model import Hawkes


@dataclass(frozen=True)
class Experiment:
    title: str
    truth: Hawkes
    in_event_time: bool = False
    # What the paper says of its method of moments here: that it recovers the kernels, or not.
    claimed: bool = True
    lags: int = 50

    @property
    def quadratic(self) -> bool:
        return bool(self.truth.n_Z.any())

    @property
    def cells(self) -> dict[str, tuple[int, int]]:
        """Each (target, source), under a name that is empty if there is only one."""
        if self.truth.assets == 1:
            return {"": (0, 0)}
        return {f"{'AB'[j]} → {'AB'[i]}": (i, j) for i in range(2) for j in range(2)}


# The paper gives no q for the linear Hawkes process, but advises q > 3 / β, which is 75.
EXPERIMENTS = {
    "hawkes-low": Experiment(
        "Linear Hawkes, 0.03 events a minute", Hawkes(0.01, 0.7, 0.04), True, lags=80
    ),
    "hawkes-high": Experiment(
        "Linear Hawkes, 1.7 events a minute", Hawkes(0.5, 0.7, 0.04), True, claimed=False, lags=80
    ),
    "garch": Experiment("Linear GARCH", Hawkes(0.1, 0.7, 0.1)),
    "qhawkes-low": Experiment(
        "QHawkes, 0.015 events a minute", Hawkes(0.003, 0.6, 0.04, 0.2, 0.03), True
    ),
    # The paper reports a failure at high rates without giving one, so this is the linear case's.
    "qhawkes-high": Experiment(
        "QHawkes, 1.7 events a minute", Hawkes(0.34, 0.6, 0.04, 0.2, 0.03), True, claimed=False
    ),
    "qgarch-low": Experiment("QGARCH, baseline 0.1", Hawkes(0.1, 0.7, 0.06, 0.2, 0.05)),
    "qgarch-high": Experiment("QGARCH, baseline 1.5", Hawkes(1.5, 0.7, 0.06, 0.2, 0.05)),
    "garch-2d": Experiment(
        "2D linear GARCH",
        Hawkes([0.05, 0.1], n_H=[[0.8, 0.2], [0.3, 0.7]], beta=[[0.2, 0.3], [0.3, 0.1]]),
    ),
    "qgarch-2d": Experiment(
        "2D quadratic GARCH",
        Hawkes(
            [1.2, 0.8],
            n_H=[[0.6, 0.1], [0.2, 0.4]],
            beta=[[0.06, 0.1], [0.08, 0.04]],
            n_Z=[[0.2, 0.15], [0.1, 0.21]],
            omega=[[0.07, 0.1], [0.09, 0.06]],
        ),
    ),
}
