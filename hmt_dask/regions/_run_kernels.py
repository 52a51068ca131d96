"""Finding the runs of equal labels in a line. Other kernels then work run by run.

Labels seldom change along a line, so many are compared at once.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ..common.arrays import Array
from ..common.jit import IS_COMPILING, helper

_LANES = 64


@intrinsic
def _unequal(typing: Any, a: Any, b: Any) -> Any:
    """Compare `_LANES` int32 values at two addresses. Bit k is set if the kth differ."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        pointer = ir.VectorType(ir.IntType(32), _LANES).as_pointer()
        a, b = (builder.load(builder.inttoptr(address, pointer), align=4) for address in given)
        return builder.bitcast(builder.icmp_unsigned("!=", a, b), ir.IntType(_LANES))

    return types.uint64(types.int64, types.int64), generate


@intrinsic
def _lowest_bit(typing: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return builder.cttz(given[0], ir.IntType(1)(1))

    return types.int64(types.uint64), generate


@helper
def differences(a: Array, b: Array, c: Array, d: Array, out: Array) -> np.int64:
    """List x + 1 for each x of `a` at which it differs from `b`, or `c` from `d`, and count them.

    All are contiguous int32 lines, and `out` is longer than `a`.
    """
    count, whole = np.uint64(0), (a.size - a.size % _LANES) * IS_COMPILING
    for first in range(0, whole, _LANES):
        at = 4 * first
        bits = _unequal(np.int64(a.ctypes.data) + at, np.int64(b.ctypes.data) + at)
        bits |= _unequal(np.int64(c.ctypes.data) + at, np.int64(d.ctypes.data) + at)
        while bits:
            out[count] = first + _lowest_bit(bits) + 1
            count += np.uint64(1)
            bits &= bits - np.uint64(1)
    for x in range(whole, a.size):  # without a branch, which would mispredict
        out[count] = x + 1
        count += np.uint64((a[x] != b[x]) | (c[x] != d[x]))
    return np.int64(count)


@helper
def run_ends(a: Array, b: Array, ends: Array) -> np.int64:
    """List where the runs end in which two lines both keep their value, and count them."""
    count = differences(a[1:], a, b[1:], b, ends)
    ends[count] = a.size
    return count + (a.size > 0)
