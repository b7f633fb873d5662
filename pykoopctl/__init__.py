"""Koopman models with proven error bounds, for python-control."""

from pykoopctl import gallery
from pykoopctl.analysis.certify import certify
from pykoopctl.analysis.comparison import compare
from pykoopctl.analysis.error_system import ErrorSystem, error_system
from pykoopctl.analysis.norms import amplitude_bound, norm
from pykoopctl.analysis.predict import predict
from pykoopctl.analysis.tube import error_tube
from pykoopctl.analysis.validation import validate
from pykoopctl.analysis.worst_case import worst_case
from pykoopctl.design.comparison import compare_controllers
from pykoopctl.design.feedback import state_feedback
from pykoopctl.design.loop import closed_loop
from pykoopctl.design.lqr import lqr
from pykoopctl.design.mpc import mpc
from pykoopctl.errors import InfeasibleError, KoopmanError, KoopmanWarning
from pykoopctl.files.data import read_data
from pykoopctl.files.model_files import load, save
from pykoopctl.identification.edmd import edmd
from pykoopctl.identification.extent import data_region
from pykoopctl.identification.fit_lpv import fit_lpv
from pykoopctl.identification.snapshots import snapshots
from pykoopctl.lifting.lift import lift
from pykoopctl.lifting.linearize import linearize
from pykoopctl.models.certificate import Certificate
from pykoopctl.models.dictionaries import fourier, monomials, rbf
from pykoopctl.models.lpv import KoopmanLPV
from pykoopctl.models.lti import KoopmanStateSpace
from pykoopctl.models.plant import plant
from pykoopctl.models.regions import box, grid, points
from pykoopctl.models.sampling import sample
from pykoopctl.synthesis.optimal import h2_optimal, l2_optimal
from pykoopctl.synthesis.tradeoff import tradeoff

__version__ = "0.1.0"

__all__ = [
    "Certificate",
    "ErrorSystem",
    "InfeasibleError",
    "KoopmanError",
    "KoopmanLPV",
    "KoopmanStateSpace",
    "KoopmanWarning",
    "amplitude_bound",
    "box",
    "certify",
    "closed_loop",
    "compare",
    "compare_controllers",
    "data_region",
    "edmd",
    "error_system",
    "error_tube",
    "fit_lpv",
    "fourier",
    "gallery",
    "grid",
    "h2_optimal",
    "l2_optimal",
    "lift",
    "linearize",
    "load",
    "lqr",
    "monomials",
    "mpc",
    "norm",
    "plant",
    "points",
    "predict",
    "rbf",
    "read_data",
    "sample",
    "save",
    "snapshots",
    "state_feedback",
    "tradeoff",
    "validate",
    "worst_case",
]
