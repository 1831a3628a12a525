"""Which DOLFINx is installed."""

import dolfinx

RELEASE = tuple(map(int, dolfinx.__version__.split(".")[:2]))
OLDEST_TESTED, NEWEST_TESTED = (0, 10), (0, 11)
