"""The paper's "Tax Policy and Immigration": a curve of two indices."""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import Field
from scipy.special import expit

from dgps._mixed_target import MixedTarget
from sdsim.arrays import Floats
from sdsim.design.covariates import Bernoulli, Law, Uniform

TaxRate = Annotated[float, Field(lt=1)]

# A source's mean taste for the rival country and for the rest of the world, against its own, and
# the scale of the Gumbel tastes about those means.
_TASTES = ((-0.75, -0.1, 0.15), (-0.2, -0.8, 0.2), (0.1, 0.5, 0.15))


class TaxMigration(MixedTarget):
    """Whether high earners choose a country over its rival and the rest, after it cuts its tax."""

    kind = "tax-migration"

    new_policy: TaxRate = 0.25
    """The target's new tax rate."""
    target_policy: tuple[TaxRate, ...] = (0.5, 0.47, 0.45, 0.45)
    """The target's tax rate in each period."""
    source_policy: tuple[TaxRate, ...] = (0.45, 0.35, 0.25, 0.2)
    """The sources' tax rate in each period."""

    def covariates(self) -> Mapping[str, Law]:
        return {
            "wage": Uniform(1, 3),
            "native": Bernoulli(0.5),
            "rival_log_net_wage": Uniform(0, 1),
            "rival_language": Bernoulli(0.5),
        }

    def index(self, k: int, x: Floats, policy: Floats) -> Floats:
        wage, native, rival_log_net_wage, rival_language = x.T
        home = np.log((1 - policy) * wage) + 0.3 * native
        return np.array([home, rival_log_net_wage + 0.3 * rival_language])

    def index_model(self) -> dict[str, Any]:
        rival = ["rival_log_net_wage", "rival_language"]
        return {"kind": "choice", "wage": "wage", "home": ["native"], "rivals": [rival]}

    def source_curves(self, index: Floats) -> Floats:
        """Multinomial logits. The target's mixture of them is not one."""
        home, rival = index
        return np.array(
            [
                expit(home / scale - np.logaddexp((rival + for_rival) / scale, for_rest / scale))
                for for_rival, for_rest, scale in _TASTES
            ]
        )
