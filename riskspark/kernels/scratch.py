"""Room for a few numbers inside a kernel, such as one for each cause."""

from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from riskspark.core.arrays import Floats


def _on_the_stack(typing_context: Any, items: Any) -> Any:
    """Give numba the signature and the code of `float_for_each`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once(builder, context.get_data_type(types.float64), size=len(items))

    return types.CPointer(types.float64)(items), generate


float_for_each: Callable[[tuple[Any, ...]], Floats] = intrinsic(_on_the_stack)
"""Like `np.empty(len(items))` for a tuple, but the compiler can keep the numbers in registers.

Only compiled code can call it. The result can only be indexed, from 0 up, and must not be returned.
"""
