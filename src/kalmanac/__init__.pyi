from . import dynamics as dynamics
from . import nav as nav
from .diagnostics.allan_deviation import allan as allan
from .diagnostics.shaping import fit_shaping as fit_shaping
from .errors import InputError as InputError
from .errors import KalmanacError as KalmanacError
from .errors import KalmanacWarning as KalmanacWarning
from .errors import NumericalError as NumericalError
from .estimation.batch import filter as filter
from .estimation.batch import smooth as smooth
from .estimation.estimate import Estimate as Estimate
from .estimation.online import Filter as Filter
from .estimation.paths import simulate as simulate
from .estimation.static import fuse as fuse
from .estimation.static import least_squares as least_squares
from .files.model_file import load_model as load_model
from .files.model_writer import save_model as save_model
from .files.reader import read_log as read_log
from .model.covariance import check_covariance as check_covariance
from .model.covariance import repair_covariance as repair_covariance
from .model.discretization import discretize as discretize
from .model.model import Model as Model
from .model.prefilters import block_average as block_average
from .model.prefilters import integrate_and_hold as integrate_and_hold
from .model.readings import Readings as Readings
from .model.sensor import Sensor as Sensor

__version__: str
