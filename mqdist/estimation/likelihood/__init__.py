"""`method = "likelihood"`: Fisher scoring from the weighted estimate, one pass per iteration.

This is the paper's "Parametric Calibration--Maximum Likelihood" without exact times, and its
Student counterpart. The variance is linear in the coefficients, so each scoring step is the
weighted regression again, with weights from the last estimate. Start at `ascent.estimate`.
`densities` has the two likelihoods, and `forms` the kernels as functions of their parameters.
"""

from dataclasses import replace

from mqdist.estimation import weighted
from mqdist.estimation.likelihood.ascent import estimate
from mqdist.schema.settings import Model
from mqdist.schema.variables import LIKELIHOOD, Variable, decay_variables


def _variables(model: Model) -> dict[str, Variable]:
    decays = decay_variables(model.kinds) if model.form != "basis" else {}
    return weighted.METHOD.variables(model) | LIKELIHOOD | decays


# The default distribution follows the target's kind of variance.
METHOD = replace(
    weighted.METHOD, estimate=estimate, variables=_variables, one_kind_of_variance=True
)
