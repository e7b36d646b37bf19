"""`compress` and the sum with the retained memory, in one pass. Features are (N, h · w, C).

With y = x / σ and q = 1 + y² / 4 + (y / limit)⁴, the result is y q^(−1/4) + code + retention · memory. `sigma` is
(N, h · w), and it or `memory` may be empty. `bend` is limit⁻⁴.
"""

from typing import Any

from ..kernels.layout import Array, clip, inlined, serial, share
from ..kernels.vectors import LANES, lane_sum, peek, poke, splat, sqrt

# Keeps y⁴ finite.
_LARGEST = 1e9


@inlined
def _compress(y: Any, bend: float) -> Any:
    """The value and the slope."""
    y = clip(y, _LARGEST)
    square = y * y
    inverse = 1.0 / (1.0 + square * (0.25 + bend * square))
    gain = sqrt(sqrt(inverse))
    return y * gain, gain * (1.0 - square * (0.125 + bend * square) * inverse)


@serial
def compress(
    part: int,
    parts: int,
    rows: Array,
    out: Array,
    x: Array,
    sigma: Array,
    memory: Array,
    code: Array,
    retention: Array,
    bend: float,
) -> None:
    """`out` may be `x` or `memory`."""
    for image in range(len(x)):
        start, stop = share(part, parts, x.shape[1])
        for pixel in range(start, stop):
            factor = 1 / sigma[image, pixel] if len(sigma) else 1.0
            for c in range(0, x.shape[2], LANES):
                value = _compress(peek(x[image, pixel], c) * factor, bend)[0] + peek(code[image], c)
                if len(memory):
                    value = value + peek(retention, c) * peek(memory[image, pixel], c)
                poke(out[image, pixel], c, value)


@serial
def pull_back(part: int, parts: int, rows: Array, grads: Any, grad: Array, inputs: Any, bend: float) -> None:
    """`grads` are those of x, σ and the memory, and then (parts, N, C) sums for the code and for the retention."""
    (grad_x, grad_sigma, grad_memory, grad_code, grad_retention), (x, sigma, memory, retention) = grads, inputs
    for image in range(len(x)):
        of_code, of_retention = grad_code[part, image], grad_retention[part, image]
        start, stop = share(part, parts, x.shape[1])
        for pixel in range(start, stop):
            factor, total = 1 / sigma[image, pixel] if len(sigma) else 1.0, splat(of_code, 0)
            for c in range(0, x.shape[2], LANES):
                given, y = peek(grad[image, pixel], c), peek(x[image, pixel], c) * factor
                pulled = given * _compress(y, bend)[1] * factor
                total = total - pulled * y
                poke(grad_x[image, pixel], c, pulled)
                poke(of_code, c, peek(of_code, c) + given)
                if len(memory):
                    poke(grad_memory[image, pixel], c, given * peek(retention, c))
                    poke(of_retention, c, peek(of_retention, c) + given * peek(memory[image, pixel], c))
            if len(sigma):
                grad_sigma[image, pixel] = lane_sum(total)
