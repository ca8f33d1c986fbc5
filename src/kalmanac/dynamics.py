"""How the state moves: by matrices, by functions, or by building blocks that add up."""

from kalmanac.model.block import Block, Parameter
from kalmanac.model.block_kinds import (
    Constant,
    ConstantAcceleration,
    ConstantVelocity,
    GaussMarkov,
    Harmonic,
    Oscillator,
    RandomWalk,
    Regression,
    Seasonal,
    Shaping,
)
from kalmanac.model.dynamics import ODE, Continuous, Linear, Nonlinear

__all__ = [
    "ODE",
    "Block",
    "Constant",
    "ConstantAcceleration",
    "ConstantVelocity",
    "Continuous",
    "GaussMarkov",
    "Harmonic",
    "Linear",
    "Nonlinear",
    "Oscillator",
    "Parameter",
    "RandomWalk",
    "Regression",
    "Seasonal",
    "Shaping",
]
