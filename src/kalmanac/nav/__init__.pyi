# The public names of ka.nav; each loads on first use.

from .ahrs.batch import attitude as attitude
from .ahrs.euler import euler_filter as euler_filter
from .ahrs.model import attitude_model as attitude_model
from .ahrs.online import AttitudeFilter as AttitudeFilter
from .ahrs.result import Attitude as Attitude
from .imu_noise import ImuNoise as ImuNoise
from .ins.ranging import gnss as gnss
from .ins.solution import Navigation as Navigation
from .integration import strapdown as strapdown
from .navigator.batch import ins_gnss as ins_gnss
from .navigator.live import Navigator as Navigator
from .rotations import body_rates as body_rates
from .rotations import dcm_to_rpy as dcm_to_rpy
from .rotations import dcm_to_wxyz as dcm_to_wxyz
from .rotations import rpy_rates as rpy_rates
from .rotations import rpy_to_dcm as rpy_to_dcm
from .rotations import rpy_to_wxyz as rpy_to_wxyz
from .rotations import wxyz_to_dcm as wxyz_to_dcm
from .simulator import simulate_trip as simulate_trip
