"""How the state moves: by matrices, by functions, or by building blocks."""

from kalmanac.model.dynamics import ODE, Continuous, Linear, Nonlinear

__all__ = ["ODE", "Continuous", "Linear", "Nonlinear"]
