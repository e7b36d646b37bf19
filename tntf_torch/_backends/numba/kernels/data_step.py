"""The fused CPU kernels of the data step."""

from .layout import Array, around, dot, four_along, four_down, inlined, serial, share, wrap_ends
from .vectors import LANES, conjugate, load, peek, poke, store, swap_neighbours


@serial
def fourier_step(
    part: int, parts: int, rows: Array, u: Array, blurred: Array, v: Array, z: Array, kernel: Array, step: Array
) -> None:
    """Spectra are (N, H, 2 W), real and imaginary parts in turn. An empty `blurred` is left out."""
    planes, height, width = v.shape
    for row in range(*share(part, parts, planes * height)):
        n, i = divmod(row, height)
        out, start, data, transfer, size = u[n, i], v[n, i], z[n, i], kernel[n % len(kernel), i], step[n]
        for j in range(0, width, LANES):
            k, observed = load(transfer, j, width), load(data, j, width)
            # Each part of k in both lanes of its number; the imaginary one as (+, −).
            real, imaginary = 0.5 * (k + conjugate(k)), 0.5 * (k - conjugate(k))
            real, imaginary = real + swap_neighbours(real), swap_neighbours(imaginary) - imaginary
            pulled = real * observed + imaginary * swap_neighbours(observed)
            answer = (load(start, j, width) + size * pulled) / (1.0 + size * (real * real + imaginary * imaginary))
            store(out, j, width, answer)
            if len(blurred):
                store(blurred[n, i], j, width, real * answer - imaginary * swap_neighbours(answer))


@inlined
def filter_row(rows: Array, x: Array, columns: Array, across: Array, top: int, left: int) -> None:
    """Into rows[1], one row of a periodic correlation with Σ columns[r] ⊗ across[r]. The taps come in fours."""
    height, width = x.shape
    line, total = rows[0], rows[1]
    for rank in range(len(columns)):
        for a in range(0, columns.shape[1], 4):
            r, c = top + a, columns[rank]
            taps = c[a], c[a + 1], c[a + 2], c[a + 3]
            near = x[around(r, height)], x[around(r + 1, height)], x[around(r + 2, height)], x[around(r + 3, height)]
            for j in range(0, width, LANES):
                value = dot(taps, four_down(near, j, width))
                poke(line, left + j, value + peek(line, left + j) if a else value)
        wrap_ends(line, left, width, across.shape[1] - 1 - left)
        for b in range(0, across.shape[1], 4):
            c = across[rank]
            taps = c[b], c[b + 1], c[b + 2], c[b + 3]
            for j in range(0, width, LANES):
                value = dot(taps, four_along(line, b + j))
                poke(total, j, value + peek(total, j) if rank or b else value)


@serial
def filter_step(
    part: int,
    parts: int,
    rows: Array,
    out: Array,
    u: Array,
    target: Array,
    step: Array,
    columns: Array,
    across: Array,
    up: int,
    left: int,
) -> None:
    """u − step · (filter(u) − target)"""
    planes, height, width = u.shape
    for row in range(*share(part, parts, planes * height)):
        n, i = divmod(row, height)
        filter_row(rows, u[n], columns[n % len(columns)], across[n % len(across)], i - up, left)
        for j in range(0, width, LANES):
            residual = peek(rows[1], j) - load(target[n, i], j, width)
            store(out[n, i], j, width, load(u[n, i], j, width) - step[n] * residual)
