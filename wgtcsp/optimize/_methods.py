"""The optimizers by name."""

from collections.abc import Callable, Mapping
from functools import partial
from types import MappingProxyType

from wgtcsp.optimize._almi_pso import ALMIPSO
from wgtcsp.optimize._bas import BAS, BASAdam
from wgtcsp.optimize._clpso import CLPSO
from wgtcsp.optimize._de import DE
from wgtcsp.optimize._gpso import GPSO
from wgtcsp.optimize._hide import HIDE
from wgtcsp.optimize._hpso_ssm import HPSOSSM
from wgtcsp.optimize._ica import CICA, ICA
from wgtcsp.optimize._jade import JADE
from wgtcsp.optimize._ohm import OHM
from wgtcsp.optimize._optimizer import Optimizer, check_settings
from wgtcsp.optimize._pso import PSO
from wgtcsp.optimize._pso_de import PSODE

# Calling a value makes the optimizer; keyword arguments change its settings.
METHODS: Mapping[str, Callable[..., Optimizer]] = MappingProxyType(
    {
        "ohm-pso": OHM,
        "ohm-ica": partial(OHM, organization_selector="MinCostExcludingOrg"),
        "ohm-pso-st": partial(OHM, self_tuning=True),
        "ohm-ica-st": partial(OHM, organization_selector="MinCostExcludingOrgRWS", self_tuning=True),
        "pso": PSO,
        "clpso": CLPSO,
        "gpso": GPSO,
        "ica": ICA,
        "cica": CICA,
        "hide": HIDE,
        "de": DE,
        "jade": JADE,
        "pso-de": PSODE,
        "hpso-ssm": HPSOSSM,
        "almi-pso": ALMIPSO,
        "bas": BAS,
        "bas-adam": BASAdam,
    }
)


def resolve(method: str | Optimizer) -> Optimizer:
    """Return a new optimizer for a name, or ``method`` itself, with its settings checked."""
    if isinstance(method, Optimizer):
        check_settings(method)
        return method
    if isinstance(method, str) and method in METHODS:
        return METHODS[method]()
    raise ValueError(f"Unknown optimizer {method!r}; use an Optimizer object or one of {', '.join(METHODS)}.")
