"""The fused GPU kernel of the data step."""

import triton
import triton.language as tl

from .layout import at, kernel, tile


@triton.jit
def _complex(pointer: tl.tensor) -> tl.tuple:
    return tl.load(pointer), tl.load(pointer + 1)


@kernel
def fourier_step(
    u: tl.tensor,
    blurred: tl.tensor,
    v: tl.tensor,
    z: tl.tensor,
    transfer: tl.tensor,
    step: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    SHARED: tl.constexpr,
    REBLUR: tl.constexpr,
) -> None:
    """Spectra hold real and imaginary parts in turn. A `SHARED` transfer function serves every plane."""
    place, owned = tile(height, width, ROWS, COLUMNS)
    offsets, size = 2 * at(place, 1), tl.load(step + place.plane)
    kr, ki = _complex(transfer + (offsets - 2 * place.plane * height * width if SHARED else offsets))
    zr, zi = _complex(z + offsets)
    vr, vi = _complex(v + offsets)
    damping = 1 / (1 + size * (kr * kr + ki * ki))
    ur, ui = damping * (vr + size * (kr * zr + ki * zi)), damping * (vi + size * (kr * zi - ki * zr))
    tl.store(u + offsets, ur, owned)
    tl.store(u + offsets + 1, ui, owned)
    if REBLUR:
        tl.store(blurred + offsets, kr * ur - ki * ui, owned)
        tl.store(blurred + offsets + 1, kr * ui + ki * ur, owned)
