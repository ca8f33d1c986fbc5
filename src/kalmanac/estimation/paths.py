"""Where pickles of the first release look for a simulation."""

from kalmanac.estimation.simulation import Simulation as Simulation
