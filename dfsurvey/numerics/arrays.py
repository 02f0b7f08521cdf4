"""Type aliases for numpy arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# The element types are left open, because numpy's stubs lose them in most arithmetic.
type FloatArray = NDArray[Any]
type IntArray = NDArray[Any]
type BoolArray = NDArray[np.bool_]
