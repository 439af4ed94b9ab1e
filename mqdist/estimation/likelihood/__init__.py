"""`method = "likelihood"`: Fisher scoring from the weighted estimate, one pass per iteration."""

from dataclasses import replace

from mqdist.estimation import weighted
from mqdist.estimation.likelihood.ascent import estimate
from mqdist.schema.settings import Model
from mqdist.schema.variables import DECAYS, LIKELIHOOD, Variable


def _variables(model: Model) -> dict[str, Variable]:
    return weighted.METHOD.variables(model) | LIKELIHOOD | (DECAYS if model.form != "basis" else {})


# The default distribution follows the target's kind of variance.
METHOD = replace(
    weighted.METHOD, estimate=estimate, variables=_variables, one_kind_of_variance=True
)
