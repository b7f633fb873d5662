"""Koopman models with proven error bounds, for python-control."""

from pykoopctl import gallery
from pykoopctl.analysis.certificates import certify
from pykoopctl.analysis.comparison import compare
from pykoopctl.analysis.norms import amplitude_bound, norm
from pykoopctl.analysis.tube import error_tube
from pykoopctl.analysis.worst_case import worst_case
from pykoopctl.certification.error_system import ErrorSystem, error_system
from pykoopctl.codegen.export import export
from pykoopctl.controllers.estimation.kalman import kalman
from pykoopctl.controllers.feedback.lqr import lqr
from pykoopctl.controllers.feedback.optimal_feedback import optimal_feedback
from pykoopctl.controllers.feedback.state_feedback import state_feedback
from pykoopctl.controllers.predictive.mpc import mpc
from pykoopctl.errors import InfeasibleError, KoopmanError, KoopmanWarning
from pykoopctl.files.data.read_data import read_data
from pykoopctl.files.models.save_and_load import load, save
from pykoopctl.identification.data.coverage import data_region
from pykoopctl.identification.data.cutting import cut
from pykoopctl.identification.data.decimation import decimate
from pykoopctl.identification.data.snapshots import snapshots
from pykoopctl.identification.edmd import edmd
from pykoopctl.identification.fit_lpv import fit_lpv
from pykoopctl.identification.identify import identify
from pykoopctl.lifting.lift import lift
from pykoopctl.lifting.linearize import linearize
from pykoopctl.loops.basins.basin import Basin
from pykoopctl.loops.basins.region_of_attraction import region_of_attraction
from pykoopctl.loops.closed_loop import closed_loop
from pykoopctl.loops.performance import compare_controllers
from pykoopctl.models.certificate import Certificate
from pykoopctl.models.dictionaries import fourier, monomials, rbf
from pykoopctl.models.discretisation import sample
from pykoopctl.models.lpv import KoopmanLPV
from pykoopctl.models.lti import KoopmanStateSpace
from pykoopctl.models.plant import plant
from pykoopctl.models.regions import box, grid, points
from pykoopctl.simulation.prediction import predict
from pykoopctl.simulation.validation import validate
from pykoopctl.synthesis.optimal import h2_optimal, l2_optimal
from pykoopctl.synthesis.tradeoff import tradeoff
from pykoopctl.synthesis.tube_optimal import tube_optimal

__version__ = "0.1.0"

__all__ = [
    "Basin",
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
    "cut",
    "data_region",
    "decimate",
    "edmd",
    "error_system",
    "error_tube",
    "export",
    "fit_lpv",
    "fourier",
    "gallery",
    "grid",
    "h2_optimal",
    "identify",
    "kalman",
    "l2_optimal",
    "lift",
    "linearize",
    "load",
    "lqr",
    "monomials",
    "mpc",
    "norm",
    "optimal_feedback",
    "plant",
    "points",
    "predict",
    "rbf",
    "read_data",
    "region_of_attraction",
    "sample",
    "save",
    "snapshots",
    "state_feedback",
    "tradeoff",
    "tube_optimal",
    "validate",
    "worst_case",
]
