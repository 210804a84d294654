"""The types of the arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[Any]  # of float64; NumPy's annotations lose the type in products, counts and solves
Integers = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
