"""Dynamic treatment regimes from covariates measured with error.

The names in `__all__` are the public Python surface. They load on first use, so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from qregime.version import __version__

if TYPE_CHECKING:
    from qregime.library import Regime, fit
    from qregime.regime.base.errors import QregimeError
    from qregime.regime.base.limits import Limits
    from qregime.regime.recommending.patient import Patient
    from qregime.regime.recommending.recommendation import Recommendation
    from qregime.regime.spec.fields import Spec

__all__ = ["Limits", "Patient", "QregimeError", "Recommendation", "Regime", "Spec", "__version__", "fit"]

_MODULES = {
    "fit": "qregime.library",
    "Limits": "qregime.regime.base.limits",
    "Patient": "qregime.regime.recommending.patient",
    "QregimeError": "qregime.regime.base.errors",
    "Recommendation": "qregime.regime.recommending.recommendation",
    "Regime": "qregime.library",
    "Spec": "qregime.regime.spec.fields",
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module 'qregime' has no attribute {name!r}")
    return getattr(import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return __all__
