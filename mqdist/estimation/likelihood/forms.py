"""The kernels as functions of parameters, linearised so that one regression serves every form."""

from typing import NamedTuple

import numpy as np

from mqdist.estimation.regression.basis import Basis, columns_of, unknowns_of
from mqdist.estimation.regression.lagged import Lagged
from mqdist.model.contract import Estimate
from mqdist.schema.arrays import Array
from mqdist.schema.settings import Model
from mqdist.schema.terms import HAWKES, Term

# A kernel that is absent says nothing of its decay, so log decays get a weak Gaussian prior.
DECAY_SPREAD = 2.0  # its standard deviation: a factor of 7 either way


class Linearised(NamedTuple):
    bases: tuple[Basis, ...]
    theta: Array  # coefficients in those bases
    jacobian: Array  # ∂theta/∂parameters


class ShapeFree:
    """The parameters are the coefficients themselves."""

    def __init__(self, features: Lagged) -> None:
        self.bases, self.member = features.bases, features.member_of
        self.is_decay = np.zeros(len(self.member), bool)
        self.usual = np.zeros(len(self.member))

    def linearise(self, parameters: Array) -> Linearised:
        return Linearised(self.bases, parameters, np.eye(len(parameters)))


class Decaying:
    """The ZHawkes form: each kernel is an amplitude times exp(−decay·τ) or τ^(−decay).

    The parameters are the constant, then the amplitude and log decay of each member's terms. An
    amplitude is Σφ, Σk², ΣL or Σφ×, where φ leaves out k², as in the paper's Appendix A.
    """

    def __init__(self, model: Model, members: int) -> None:
        lag = np.arange(1.0, model.lags + 1)
        exponential = model.form == "exponential"
        self.clock = lag - 1 if exponential else np.log(lag)
        self.members, self.kinds = members, model.kinds
        self.terms = [
            (member, term)
            for member in range(members)
            for term in self.kinds
            if model.has(term.name) and (member or term.own)
        ]
        self.member = np.r_[0, np.repeat([member for member, _ in self.terms], 2)]
        self.is_decay = np.r_[False, np.tile([False, True], len(self.terms))]
        # The prior's centre: a fall to 5% over the lags, or a power law of exponent 0.7.
        self.usual = self.is_decay * np.log(3 / model.lags if exponential else 0.7)

    def _functions(self, term: Term, log_decay: float) -> Array:
        """The shape, of unit amplitude, and its derivative in the log decay."""
        decay, power = np.exp(log_decay), 1 + term.squared
        shape = np.maximum(np.exp(-decay * self.clock), 1e-12)  # denormal floats are slow
        shape /= (shape**power).sum() ** (1 / power)
        return np.array([shape, decay * (shape**power @ self.clock - self.clock) * shape])

    def linearise(self, parameters: Array) -> Linearised:
        """Each kernel gets two functions: its shape, and that shape's slope in the log decay.

        θ holds the amplitude on the first and zero on the second, so the Jacobian is (θ, parameter)
        with 1 for the amplitude, and the amplitude (twice it for k kᵀ) for the log decay.
        """
        functions = {
            key: self._functions(key[1], log_decay)
            for key, log_decay in zip(self.terms, parameters[2::2], strict=True)
        }
        empty = np.empty((0, len(self.clock)))
        # The target's are unused, but give all members' bases the same size.
        functions |= {(0, t): functions.get((1, t), empty) for t in self.kinds if not t.own}
        bases = tuple(
            Basis({term: functions.get((member, term), empty) for term in self.kinds})
            for member in range(self.members)
        )
        columns = columns_of(bases)
        jacobian = np.zeros((unknowns_of(bases), len(parameters)))
        jacobian[0, 0] = 1
        for n, (member, term) in enumerate(self.terms):
            first, amplitude = columns[member][term].start, 1 + 2 * n
            jacobian[first, amplitude] = 1
            jacobian[first + 1, amplitude + 1] = parameters[amplitude] * (1 + term.squared)
        return Linearised(bases, jacobian @ (parameters * ~self.is_decay), jacobian)

    def nearest(self, kernels: Estimate, constant: Array) -> Array:
        """Parameters close to shape-free `kernels`, from which to start, as (equation, parameter).

        Each is the least-squares fit among 21 decays within e² of the usual one.
        """
        parameters = np.zeros((len(constant), len(self.member)))
        parameters[:, 0] = constant
        grid = self.usual[-1] + np.linspace(-2, 2, 21)
        for n, (member, term) in enumerate(self.terms):
            kernel = np.nan_to_num(kernels[term.kernel][:, member])
            if term == HAWKES:
                kernel = kernel - np.nan_to_num(kernels["k"][:, member]) ** 2
            shapes = np.array([self._functions(term, log_decay)[0] for log_decay in grid])
            overlap, norm = kernel @ shapes.T, (shapes**2).sum(1)
            best = (overlap**2 / norm).argmax(1)
            amplitude = overlap[np.arange(len(best)), best] / norm[best]
            parameters[:, 1 + 2 * n] = amplitude**2 if term.squared else amplitude
            parameters[:, 2 + 2 * n] = grid[best]
        return parameters

    def decays(self, parameters: Array, covariance: Array) -> Estimate:
        found = {
            f"{term.kernel}_decay{suffix}": np.full((len(parameters), self.members), np.nan)
            for term in self.kinds
            for suffix in ("", "_se")
        }
        for (member, term), n in zip(self.terms, np.flatnonzero(self.is_decay), strict=True):
            name, decay = f"{term.kernel}_decay", np.exp(parameters[:, n])
            found[name][:, member] = decay
            found[f"{name}_se"][:, member] = decay * np.sqrt(np.abs(covariance[:, n, n]))
        return found
