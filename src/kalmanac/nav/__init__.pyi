# The public names of ka.nav; each loads on first use.

from .ahrs.batch import attitude as attitude
from .ahrs.euler import euler_filter as euler_filter
from .ahrs.model import attitude_model as attitude_model
from .ahrs.online import AttitudeFilter as AttitudeFilter
from .ahrs.result import Attitude as Attitude
from .imu_noise import ImuNoise as ImuNoise
from .integration import strapdown as strapdown
from .simulator import simulate_trip as simulate_trip
