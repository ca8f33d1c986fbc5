# The public names of ka.nav; each loads on first use.

from .simulator import simulate_trip as simulate_trip
