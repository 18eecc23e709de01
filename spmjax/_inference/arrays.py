"""The type of an array on the host or in compiled code."""

import jax
import numpy as np

Array = jax.Array | np.ndarray
