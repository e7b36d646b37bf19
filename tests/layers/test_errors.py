import numpy as np
import pytest
import torch

from tntf_torch import TNTF, FrameletPrior, LearnedTNTF, LinearOperator, NoiseModel, restore

from helpers import BOX

Z = torch.rand(2, 3, 8, 8)
WHITE = NoiseModel([0], [0.01])
NAN = Z.index_fill(3, torch.tensor(0), torch.nan)


@pytest.mark.parametrize("make", [TNTF, TNTF.paper, LearnedTNTF.pretrained])
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda make: make(BOX)(Z[0]), r"z must have shape \(B, C, H, W\).*got \(3, 8, 8\)"),
        (lambda make: make(BOX)(Z.byte()), "z must be a floating-point.*got torch.uint8"),
        (lambda make: make(BOX)(Z.numpy()), "z must be a torch.Tensor; got ndarray"),
        (lambda make: make(BOX)(NAN), "z must be finite; got 48 NaN"),
        (lambda make: make(torch.zeros(3, 3)), "kernel.*all zero"),
        (lambda make: make(torch.zeros(0, 3)), "kernel must not be empty"),
        (lambda make: make(torch.ones(3)), r"kernel must have shape.*got \(3,\)"),
        (lambda make: make(NAN), "kernel must be finite"),
        (lambda make: make("box"), "kernel must be a tensor or an array"),
        (lambda make: make(torch.ones(1, 2, 3, 3))(Z), r"kernel must have leading sizes \(2, 3\)"),
        (lambda make: make(BOX)(Z, -0.1), "sigma must be finite and non-negative; got -0.1"),
        (lambda make: make(BOX)(Z, float("nan")), "sigma must be finite"),
        (lambda make: make(BOX)(Z, torch.ones(3)), r"sigma must be one number or one per image \(2\)"),
        (lambda make: make(BOX, backend="cuda"), "backend must be one of 'auto'.*got 'cuda'"),
        (lambda make: make(BOX, backend="triton")(Z), "backend='triton' needs"),
        (lambda make: make(BOX).solve(Z, state=make(BOX).solve(Z[:1], iterations=1).state), "state must come from"),
    ],
)
def test_layers_name_the_cause(make, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(make)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: TNTF(boundary="zero"), "boundary must be one of"),
        (lambda: TNTF(regularizer="l1"), "regularizer must be one of"),
        (lambda: TNTF(regularizer="tv", backend="numba"), "backend must be 'auto' or 'conv'"),
        (lambda: TNTF(differentiation="magic"), "differentiation must be one of"),
        (lambda: TNTF(iterations=0), "iterations must be an integer of at least 1; got 0"),
        (lambda: TNTF(lam=-1), "lam must be finite and non-negative"),
        (lambda: TNTF(gamma=0), "gamma must be finite and positive"),
        (lambda: TNTF(gamma=2, delta=0.6)(Z), r"gamma \* delta must be below 1.*got 1.2"),
        (lambda: TNTF.paper(2 * BOX, gamma=1)(Z), "gamma must be below 2 / ‖K‖² = 0.5"),
        (lambda: TNTF()(Z, weights=torch.ones(2, 3, 4, 8, 8)), r"weights must broadcast to shape \(2, 3, 10, 8, 8\)"),
        (lambda: TNTF()(Z, data_weights=-Z), "data_weights must be finite and non-negative"),
        (lambda: TNTF(BOX)(Z, operator=LinearOperator.downsampling(2)), "kernel must be None"),
        (lambda: TNTF()(Z, operator=abs), "operator must be a LinearOperator"),
        (lambda: FrameletPrior("tgv"), "regularizer must be one of"),
        (lambda: restore([1, 2]), "image must be a tensor, a NumPy array or a PIL image; got list"),
        (lambda: restore(np.zeros((1, 2, 2, 2, 2))), r"image must have shape \(H, W\), with channels or a batch"),
        (lambda: restore(Z, noise=0.1), "noise must be 'auto', 'white' or a NoiseModel, and a level goes in sigma"),
        (lambda: restore(Z, noise=WHITE, sigma=0.1), "sigma must be None"),
        (lambda: restore(Z[:, :2], noise=NoiseModel([0], [[1], [1], [1]])), r"noise must have leading sizes \(2, 2\)"),
        (lambda: restore(Z, mask=Z), "mask must hold booleans"),
        (lambda: restore(Z, mask=Z[0, 0, :4] > 0), r"mask must have the image's shape \(2, 3, 8, 8\).*got \(4, 8\)"),
        (lambda: TNTF()(Z, 0.1, noise=WHITE), "sigma must be None"),
        (lambda: TNTF()(Z, noise="auto"), "noise must be a NoiseModel"),
        (lambda: TNTF.paper(None)(Z, noise=WHITE), "noise and floor must be None"),
        (lambda: TNTF()(Z, floor=torch.zeros(3, 3)), "floor must have leading sizes"),
        (lambda: NoiseModel([0, 1], [1]), "variances must be one for each of 2 levels"),
        (lambda: NoiseModel([1, 0], [1, 1]), "the steps between levels must be finite and non-negative"),
        (lambda: NoiseModel([0], [-1]), "variances must be finite and non-negative"),
        (lambda: NoiseModel([0], [1], torch.ones(4, 4)), r"spectrum must end in sizes \(6, 6\)"),
        (lambda: NoiseModel.fit(Z[:, :2], luma_chroma=True), "luma_chroma needs an image of 3 channels"),
        (lambda: restore(Z, [[1, -1]]), "kernel must have a non-zero sum"),
        (lambda: restore(Z, method="best"), "method must be one of"),
        (lambda: restore(Z, sigma=-1), "sigma must be finite and non-negative"),
        (lambda: restore(Z, sigma=25), "sigma must be a fraction of the data range"),
        (lambda: restore(Z, strength=0), "strength must be finite and positive"),
        (lambda: restore(Z, tile=2), "tile must be an integer of at least 16"),
        (lambda: restore(Z, device="abacus"), "device must be one that this machine has"),
    ],
)
def test_options_name_the_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
