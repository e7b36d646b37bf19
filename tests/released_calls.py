"""Calls whose results, and gradients, must stay those of the last release. `stored/calls-3.pt` has them."""

import torch

import tntf_torch as tt

RANDOM = torch.Generator().manual_seed(0)
BLOCKS = torch.rand(2, 3, 3, 4, generator=RANDOM).repeat_interleave(4, 2).repeat_interleave(4, 3)
COLOUR = BLOCKS + 0.03 * torch.randn(BLOCKS.shape, generator=RANDOM)
GREY = COLOUR[:, :1].contiguous()
MASK = (torch.rand(GREY.shape, generator=RANDOM) > 0.3).float()
KERNEL = torch.tensor([[0.0, 1, 0, 0], [3, 5, 2, 0], [0, 1, 4, 2]]) / 18
WIDE = torch.ones(7, 7).tril() / 28
BELL = torch.linspace(1.5, 0.4, 6)
CURVE = [0.0, 0.4, 1.0], [1e-4, 1e-3, 4e-3]
NOISE = tt.NoiseModel(*CURVE, torch.outer(BELL, BELL))
PHOTO_NOISE = tt.NoiseModel(*CURVE, torch.outer(BELL, BELL), luma_chroma=True)
HALVE, HALVE_PERIODIC = (tt.LinearOperator.downsampling(2, None, border) for border in ("reflect", "circular"))
DIM = tt.LinearOperator(lambda x: x * (0.2 + MASK), lambda y: y * (0.2 + MASK))
SELECT = tt.LinearOperator(lambda x: x * MASK, lambda y: y * MASK)

# The picture, the layer's options, and the call's.
BOTH_LAYERS = {
    "denoise": (COLOUR, {}, {"sigma": 0.03}),
    "estimated sigma": (GREY, {}, {}),
    "blur": (COLOUR, {"kernel": KERNEL}, {"sigma": [0.03, 0.05]}),
    "wide blur": (GREY, {"kernel": WIDE}, {"sigma": 0.03}),
    "periodic": (GREY, {"kernel": KERNEL, "boundary": "circular"}, {"sigma": 0.03}),
    "mirrored": (GREY, {"kernel": KERNEL, "boundary": "reflect"}, {"sigma": 0.03}),
    "colour": (COLOUR, {"kernel": KERNEL, "colour": True}, {"sigma": 0.03}),
    "inpaint": (GREY, {}, {"sigma": 0.03, "data_weights": MASK}),
    "inpaint and deblur": (GREY, {"kernel": KERNEL}, {"sigma": 0.03, "data_weights": MASK}),
    "real noise": (GREY, {}, {"noise": NOISE}),
    "real noise and blur": (COLOUR, {"kernel": KERNEL}, {"noise": PHOTO_NOISE}),
    "floor": (GREY, {"kernel": KERNEL}, {"noise": NOISE, "floor": 0.3}),
    "downsampling": (GREY, {}, {"sigma": 0.03, "operator": HALVE}),
    "periodic downsampling": (GREY, {"boundary": "circular"}, {"sigma": 0.03, "operator": HALVE_PERIODIC}),
    "downsampling with gaps": (GREY, {}, {"sigma": 0.03, "operator": HALVE, "data_weights": MASK}),
    "operator": (GREY, {}, {"sigma": 0.03, "operator": DIM}),
    "projection": (GREY * MASK, {}, {"sigma": 0.03, "operator": SELECT}),
}
CLASSICAL = {
    **{
        name: (GREY, {"kernel": KERNEL, "regularizer": name}, {"sigma": 0.03})
        for name in ("dct", "dhf+dct", "tv", "tgv")
    },
    "dct inpaints": (GREY, {"regularizer": "dct"}, {"sigma": 0.03, "data_weights": MASK}),
    "given steps": (GREY, {"lam": 1e-3, "gamma": 2.0, "delta": 0.4}, {"sigma": 0.03}),
    "given weights": (GREY, {"lam": 0.5}, {"sigma": 0.03, "weights": 0.02 * MASK}),
    "implicit": (GREY, {"kernel": KERNEL, "differentiation": "implicit"}, {"sigma": 0.03}),
}
CALLS = {
    **{f"classical, {name}": (tt.TNTF, *call) for name, call in (BOTH_LAYERS | CLASSICAL).items()},
    **{f"learned, {name}": (tt.LearnedTNTF.pretrained, *call) for name, call in BOTH_LAYERS.items()},
    "learned, colour downsampling": (tt.LearnedTNTF.pretrained, COLOUR, {}, {"sigma": 0.03, "operator": HALVE}),
    "learned, real noise and gaps": (tt.LearnedTNTF.pretrained, GREY, {}, {"noise": NOISE, "data_weights": MASK}),
    "paper": (tt.TNTF.paper, GREY, {"kernel": KERNEL, "iterations": 40}, {"sigma": 0.03}),
}


def run_call(name, weights=None):
    """The result without gradients, and the gradient of its squares. `weights` is a file for the learned layer."""
    make, z, options, arguments = CALLS[name]
    layer = make(**options, **{"weights": weights} if name.startswith("learned") else {})
    z = z.double().requires_grad_()
    with torch.no_grad():
        image = layer(z, **arguments)
    return image.float(), torch.autograd.grad(layer(z, **arguments).square().sum(), z)[0].float()
