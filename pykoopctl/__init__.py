"""Koopman models with proven error bounds, for python-control."""

from pykoopctl.analysis.certify import certify
from pykoopctl.analysis.error_system import ErrorSystem, error_system
from pykoopctl.analysis.norms import amplitude_bound, norm
from pykoopctl.analysis.predict import predict
from pykoopctl.analysis.tube import error_tube
from pykoopctl.errors import KoopmanError, KoopmanWarning
from pykoopctl.files.data import read_data
from pykoopctl.lifting.lift import lift
from pykoopctl.models.certificate import Certificate
from pykoopctl.models.dictionaries import fourier, monomials, rbf
from pykoopctl.models.lpv import KoopmanLPV
from pykoopctl.models.lti import KoopmanStateSpace
from pykoopctl.models.plant import plant
from pykoopctl.models.regions import box, grid, points
from pykoopctl.models.sampling import sample
from pykoopctl.synthesis.optimal import h2_optimal, l2_optimal

__version__ = "0.1.0"

__all__ = [
    "Certificate",
    "ErrorSystem",
    "KoopmanError",
    "KoopmanLPV",
    "KoopmanStateSpace",
    "KoopmanWarning",
    "amplitude_bound",
    "box",
    "certify",
    "error_system",
    "error_tube",
    "fourier",
    "grid",
    "h2_optimal",
    "l2_optimal",
    "lift",
    "monomials",
    "norm",
    "plant",
    "points",
    "predict",
    "rbf",
    "read_data",
    "sample",
]
