"""The table of candidate repairs. A new cause is one class, and one line here."""

from kalmanac.diagnostics.diagnosis.causes.changing import GrowingNoise, NoisyStretch
from kalmanac.diagnostics.diagnosis.causes.colour import ColouredNoise, MissingState
from kalmanac.diagnostics.diagnosis.causes.correlation import SharedNoise
from kalmanac.diagnostics.diagnosis.causes.dynamics import Coefficient, Drag, Drive
from kalmanac.diagnostics.diagnosis.causes.lever_arm import LeverArm
from kalmanac.diagnostics.diagnosis.causes.noise import MissingNoise, ProcessLevel, SensorLevel
from kalmanac.diagnostics.diagnosis.causes.offsets import Bias, Drift, SensorJump, StateJump
from kalmanac.diagnostics.diagnosis.causes.oscillation import Forcing, Resonance, Sinusoid
from kalmanac.diagnostics.diagnosis.causes.outliers import Outliers
from kalmanac.diagnostics.diagnosis.causes.quantization import Quantization
from kalmanac.diagnostics.diagnosis.causes.scale import ScaleFactor
from kalmanac.diagnostics.diagnosis.causes.slight import SlightMistake
from kalmanac.diagnostics.diagnosis.causes.start import WrongStart
from kalmanac.diagnostics.diagnosis.causes.timing import Delay
from kalmanac.diagnostics.diagnosis.repair import Repair

# Repairs are tried and applied in this order, so those that add states come late, and the one
# that mixes readings last.
REPAIRS: tuple[type[Repair], ...] = (
    SensorLevel,
    ProcessLevel,
    SlightMistake,
    NoisyStretch,
    GrowingNoise,
    Quantization,
    Outliers,
    Delay,
    ScaleFactor,
    Bias,
    Drift,
    LeverArm,
    WrongStart,
    SensorJump,
    StateJump,
    Sinusoid,
    Drive,
    Coefficient,
    Drag,
    MissingNoise,
    Forcing,
    ColouredNoise,
    MissingState,
    Resonance,
    SharedNoise,
)
