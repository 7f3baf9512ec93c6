"""The compiled loops behind ranks on the CPU. They touch only the present (not NaN) values.

They share one file because Numba's cache notices changes only to the file that it compiled, and one
entry point so that they compile once for both float types. They work on bare pointers, which
compile and index faster than arrays.
"""

import math

import numpy as np

from rags_torch._jit import LANES, Pointer, callback, count_below, inner, pointer, take_turn

ARGSORT, RANK, SOFT_L2, SOFT_KL, CENTER = range(5)
_SHORT_ROW = 128
_DIGIT_BITS = 11
_CELLS_PER_TURN = 2048
# Each thread has this many scratch arrays of 8-byte words, each longer than a row by the margin.
SCRATCH_ARRAYS, SCRATCH_MARGIN = 8, 1 << _DIGIT_BITS


@inner
def _place_by_counting(
    x: Pointer, columns: Pointer, order: Pointer, count: int, rounded: Pointer, taken: Pointer
) -> None:
    """Order columns by their values as float32. Quadratic, but vectorised and free of branches."""
    for i in range(count):
        rounded[i], taken[i] = x[columns[i]], 0
    for i in range(LANES):
        rounded[count + i] = math.inf
    for i in range(count):
        smaller = 0
        for start in range(0, count, LANES):
            smaller += count_below(rounded, start, rounded[i])
        order[smaller + taken[smaller]] = columns[i]
        taken[smaller] += 1


@inner
def _radix_pass(
    keys: Pointer, source: Pointer, target: Pointer, count: int, shift: int, bits: int, at: Pointer
) -> None:
    """Copy the columns in `source` to `target`, stably sorted by one digit of their keys."""
    low = (1 << bits) - 1
    for digit in range(low + 1):
        at[digit] = 0
    for i in range(count):
        at[keys[source[i]] >> shift & low] += 1
    total = 0
    for digit in range(low + 1):
        at[digit], total = total, total + at[digit]
    for i in range(count):
        column = source[i]
        slot = keys[column] >> shift & low
        target[at[slot]] = column
        at[slot] += 1


@inner
def _sort(
    x: Pointer,
    width: int,
    values: Pointer,
    order: Pointer,
    spare: Pointer,
    keys: Pointer,
    rounded: Pointer,
    at: Pointer,
) -> int:
    """Put a row's present values, ascending, in `values` and their columns in `order`.

    A rough sort (counting for short rows, else two radix passes over the values scaled to integers)
    leaves few pairs out of order, and insertion mends those. Where the values are so skewed that
    many are left, radix passes over all 64 bits follow.
    """
    count = 0 * width  # A literal would make Numba compile the callees twice.
    for column in range(width):
        order[count] = spare[count] = column
        count += x[column] == x[column]
    bits, key_bits = 5 + 0 * width, 0
    while bits < _DIGIT_BITS and 4 << bits < count:
        bits += 1
    if count <= _SHORT_ROW:
        _place_by_counting(x, spare, order, count, rounded, at)
    else:
        lowest, highest, key_bits = math.inf, -math.inf, 2 * bits
        for column in range(width):
            lowest = x[column] if x[column] < lowest else lowest
            highest = x[column] if x[column] > highest else highest
        scale = ((1 << key_bits) - 1) / (highest - lowest)
        for column in range(width):
            scaled = (x[column] - lowest) * scale
            keys[column] = int(scaled) if 0 < scaled < 1 << key_bits else 0
    while True:
        for shift in range(0, key_bits, 2 * bits):
            _radix_pass(keys, order, spare, count, shift, bits, at)
            _radix_pass(
                keys, spare, order, count, shift + bits if shift + bits < 63 else 63, bits, at
            )
        moves = 16 * count + 1
        for i in range(count):
            moving, j = order[i], i
            value = x[moving]
            while j > 0 and values[j - 1] > value and moves:
                values[j], order[j] = values[j - 1], order[j - 1]
                j, moves = j - 1, moves - 1
            values[j], order[j] = value, moving
        if moves:
            return count
        for column in range(width):
            pattern = np.float64(x[column] + 0.0).view(np.int64)  # The sum turns -0.0 into 0.0.
            keys[column] = pattern ^ (pattern >> 63 | -1 << 63)
        key_bits = 64


@inner
def _average_ties(values: Pointer, order: Pointer, count: int, out: Pointer) -> None:
    start = 0
    for i in range(count):
        if i + 1 == count or values[i] != values[i + 1]:
            for tied in range(start, i + 1):
                out[order[tied]] = (start + i) / 2 + 1
            start = i + 1


@inner
def _pool_l2(theta: Pointer, count: int, starts: Pointer, sums: Pointer) -> int:
    """Pool adjacent violators of theta - (1, 2, ...). Leave each block's sum of that in `sums`."""
    closed, size, total = 0, 1.0, theta[0] - 1  # The open block stays out of the arrays.
    below_size, below = 1.0, -math.inf
    for i in range(1, count):
        value = theta[i] - (i + 1)
        if value * size > total:
            starts[closed], sums[closed] = i - int(size), total
            closed, below_size, below, size, total = closed + 1, size, total, 1.0, value
            continue
        size, total = size + 1, total + value
        while below * size >= total * below_size:
            closed, size, total = closed - 1, size + below_size, total + below
            below = sums[closed - 1] if closed else -math.inf
            if closed:
                below_size = float(starts[closed] - starts[closed - 1])
    starts[closed], sums[closed] = count - int(size), total
    return closed + 1


@inner
def _pool_kl(theta: Pointer, count: int, starts: Pointer, sums: Pointer) -> int:
    """The same for exp(theta) / (1, 2, ...). A block sums exp(theta - its largest theta)."""
    blocks = 0
    for i in range(count):
        start, total = i, 1.0
        while blocks:
            before = starts[blocks - 1] + 0  # As int64.
            below = sums[blocks - 1] * math.exp(theta[start - 1] - theta[i])
            mass, mass_below = (i + 1 - start) * (i + 2 + start), start**2 - before**2
            if below * mass < total * (mass_below + start - before):
                break
            blocks, start, total = blocks - 1, before, total + below
        starts[blocks], sums[blocks] = start, total
        blocks += 1
    return blocks


@inner
def _soften(
    theta: Pointer,
    order: Pointer,
    count: int,
    out: Pointer,
    block_of: Pointer,
    starts: Pointer,
    sums: Pointer,
    scale: float,
    widest: float,
    kl: bool,
) -> None:
    level, previous = 0.0, theta[0]
    for i in range(count):
        gap, previous = (theta[i] - previous) * scale, theta[i]
        gap = gap if gap > 0 else 0.0  # Equal infinities give NaN.
        level += gap if gap < widest else widest
        theta[i] = level
    blocks = _pool_kl(theta, count, starts, sums) if kl else _pool_l2(theta, count, starts, sums)
    starts[blocks] = count
    for block in range(blocks):
        start, stop = starts[block], starts[block + 1]
        leader, size = order[start], float(stop - start)
        level = size * (start + stop + 1) / 2 / sums[block] if kl else sums[block] / size
        for i in range(start, stop):
            column, value = order[i], theta[i]
            out[column] = level * math.exp(value - theta[stop - 1]) if kl else value - level
            block_of[column] = leader


@inner
def _pool_whole(x: Pointer, width: int, block_of: Pointer, scale: float) -> bool:
    """Soften a row without sorting it, if its range of at most n / 2 proves it one l2 block."""
    count, last, lowest, highest = 0, 0, math.inf, -math.inf
    for i in range(width):
        if x[i] == x[i]:
            count, last = count + 1, i
            lowest = x[i] if x[i] < lowest else lowest
            highest = x[i] if x[i] > highest else highest
    if not (count and (highest - lowest) * scale <= count / 2):
        return False
    total = 0.0
    for i in range(width):
        x[i] = (x[i] - lowest) * scale
        total += x[i] if x[i] == x[i] else 0.0
    for i in range(width):
        x[i] += (count + 1) / 2 - total / count
        block_of[i] = last if x[i] == x[i] else i
    return True


@inner
def _center(
    x: Pointer, width: int, block_of: Pointer, sums: Pointer, sizes: Pointer, scale: float
) -> None:
    total, others = 0.0, 0
    for i in range(width):
        others |= block_of[i] ^ block_of[0]
    if not others:  # One block: a sum in a register is several times faster than one in memory.
        for i in range(width):
            total += x[i]
        mean = total / width
        for i in range(width):
            x[i] = (x[i] - mean) * scale
        return
    for i in range(width):
        sums[i], sizes[i] = 0, 0
    for i in range(width):
        sums[block_of[i]] += x[i]
        sizes[block_of[i]] += 1
    for i in range(width):
        sums[i] /= sizes[i]
    for i in range(width):
        x[i] = (x[i] - sums[block_of[i]]) * scale


@callback
def work(address: int) -> None:
    """Take rows from a job until none is left. Several threads may do so at once."""
    job, reals = pointer(address, np.int64), pointer(address, np.float64)
    task, rows, width, itemsize = job[2], job[3], job[4], job[5]
    source, target, indices, scale, widest = job[6], job[7], job[8], reals[10], reals[11]
    size = width + SCRATCH_MARGIN
    base = job[9] + take_turn(job) * SCRATCH_ARRAYS * 8 * size
    x = pointer(base, np.float64)
    values = pointer(base + 8 * size, np.float64)
    sums = pointer(base + 16 * size, np.float64)
    keys = pointer(base + 24 * size, np.int64)
    order = pointer(base + 32 * size, np.int32)
    spare = pointer(base + 40 * size, np.int32)
    at = pointer(base + 48 * size, np.int32)
    rounded = pointer(base + 56 * size, np.float32)
    step, turns = _CELLS_PER_TURN // width + 1, pointer(address + 8, np.int64)
    first = take_turn(turns) * step
    while first < rows:
        for row in range(first, first + step if first + step < rows else rows):
            offset = row * width * itemsize
            singles = pointer(source + offset, np.float32)
            doubles = pointer(source + offset, np.float64)
            for i in range(width):
                x[i] = singles[i] if itemsize == 4 else doubles[i]
            index = pointer(indices + row * width * 4, np.int32)
            if task == CENTER:
                _center(x, width, index, sums, spare, scale)
            elif task != SOFT_L2 or not _pool_whole(x, width, index, scale):
                count = _sort(x, width, values, order, spare, keys, rounded, at)
                if task == ARGSORT:
                    for i in range(width):
                        order[count] = i
                        count += x[i] != x[i]
                    for i in range(width):
                        index[i] = order[i]
                    continue
                if task == RANK:
                    _average_ties(values, order, count, x)
                else:
                    for i in range(width):
                        index[i] = i
                    if count:
                        kl = task == SOFT_KL
                        _soften(values, order, count, x, index, spare, sums, scale, widest, kl)
            singles = pointer(target + offset, np.float32)
            doubles = pointer(target + offset, np.float64)
            for i in range(width):
                if itemsize == 4:
                    singles[i] = x[i]
                else:
                    doubles[i] = x[i]
        first = take_turn(turns) * step
