"""Numbers in two bytes: the upper half of a float32, known as bfloat16. They keep its range, and are right to 0.4 %.

Both functions take arrays, or single numbers inside kernels. After an edit here, delete the cached kernels.
"""

from typing import Any

import numpy as np
from numba.extending import register_jitable

SHORT_FLOAT = np.uint16


@register_jitable
def shortened(values: Any) -> Any:
    """Rounded to the nearest."""
    return np.uint16((np.float32(values).view(np.uint32) + np.uint32(0x8000)) >> np.uint32(16))


@register_jitable
def widened(shorts: Any) -> Any:
    """As float32."""
    return np.uint32(np.uint32(shorts) << np.uint32(16)).view(np.float32)
