"""One array from an HDF5 file.

DOLFINx's own reader builds a mesh from the arrays before anyone can check them, knows one layout
of XDMF only, and lets HDF5 print its errors.
"""

from pathlib import Path

import numpy as np

from dgstudy.errors import StudyError

_BEST_COMPRESSION = 10_000  # well above what deflate reaches


def read(path: Path, name: str) -> np.ndarray:
    """The data set's numbers, as floats."""
    import h5py  # type: ignore[import-untyped, unused-ignore]

    try:
        # Many clusters' file systems have no locks, and reading needs none.
        with h5py.File(path, "r", locking=False) as file:
            data = file[name]
            if data.size > _BEST_COMPRESSION * data.id.get_storage_size():
                raise ValueError("the data set was declared and never written")
            if data.dtype.kind not in "iuf":
                raise ValueError("the data set does not hold real numbers")
            return np.asarray(data[()], float)
    except PermissionError:
        raise StudyError(f"its data file {path.name} may not be read. Check its mode.") from None
    except (OSError, LookupError, ValueError, TypeError, AttributeError, RuntimeError):
        raise StudyError(
            f'cannot read "{name}" from {path.name}: that file is truncated, is being written, '
            "belongs to another mesh, or has a compression other than gzip. "
            "Write the XDMF file and its data again."
        ) from None
