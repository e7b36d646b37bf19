import multiprocessing
from copy import deepcopy
from unittest import mock

import numpy as np
import pytest
import torch

from tntf_torch import TNTF, LearnedTNTF, NoiseModel, estimate_kernel, load_kernel, restore
from tntf_torch._layers.half_precision import allow_half_precision, store_in_half
from tntf_torch._networks.blocks import first_convolution
from tntf_torch._pipeline.analyse.preparation import Request
from tntf_torch._pipeline.execute import devices, solving
from tntf_torch._pipeline.restorer import Restorer
from tntf_torch._tensors import default_device
from tntf_torch._tensors.internals import convolve_without_tf32

from helpers import BOX, JOINT_WEIGHTS, degrade, likeness, needs_cuda, photo, psnr
from simulated_device import DEVICE, OnDevice, simulated_device

pytestmark = pytest.mark.filterwarnings("ignore:.*picture.*:UserWarning")
MOST_HOST_VALUES = devices._MOST_HOST_VALUES
COLOUR = degrade(photo(64, colour=True), BOX, 0.02, "mirror").clamp(0, 1)


def flawed():
    """Each of the things that are looked for, in one picture or another."""
    pictures = degrade(photo(64).repeat(4, 1, 1, 1), BOX, 0.01, "mirror")
    pictures[0, 0, 5::17, 7::19], pictures[0, 0, 40, 41] = 3, torch.nan
    pictures[1, 0, :9], pictures[1, 0, 30] = 0, -1
    pictures[2, 0, 20:28, 20:28] = 2
    stars = torch.zeros(1, 1, 64, 64)
    stars[..., 10::21, 12::20] = 40
    pictures[3] = degrade(stars, BOX, 0.01)[0]
    return pictures


CASES = {
    "bytes": ((255 * COLOUR).byte(), {"kernel": BOX}),
    "sigma": (COLOUR, {"sigma": 0.02}),
    "flawed": (flawed(), {"kernel": BOX}),
    "masked tiles": (
        (60000 * degrade(photo(64, 140), None, 0.02).clamp(0, 1)).to(torch.uint16),
        {"tile": 70, "mask": np.eye(64, 140, dtype=bool)},
    ),
    "pyramid": (degrade(photo(96), None, 0.4), {"kernel": torch.ones(1, 70), "mask": np.eye(96, dtype=bool)}),
    "light": (COLOUR.half(), {"kernel": BOX, "gamma": "srgb", "noise": "white"}),
    "model": (COLOUR[:, [0, 0, 0]], {"noise": NoiseModel([0, 1], [1e-4, 9e-4]), "method": "tntf"}),
}


@pytest.fixture(autouse=True)
def _measure_on_the_device(monkeypatch):
    """As larger pictures than these are."""
    monkeypatch.setattr(devices, "_MOST_HOST_VALUES", 0)


@pytest.fixture
def two_steps(monkeypatch):
    """Every step of the classical layer does the same, and the simulation is slow."""
    shipped = solving.shipped_layer

    def layer(method, iterations, *others):
        return shipped(method, 2, *others)

    monkeypatch.setattr("tntf_torch._pipeline.execute.batching.shipped_layer", layer)


@pytest.mark.parametrize("case", CASES)
def test_a_tensor_stays_on_its_device_and_the_waits_do_not_grow_with_the_batch(case, two_steps):
    (pictures, options), waits = CASES[case], []
    for copies in (1, 3):
        batch = OnDevice(torch.cat([pictures] * copies))
        with simulated_device() as traffic:
            restored = restore(batch, **options)
        waits.append(traffic.waits)
        assert traffic.bytes_to_host < 0.1 * 4 * batch.numel() + 2000 * len(batch)
    assert waits[0] == waits[1] and len(waits[0]) <= (32 if case == "flawed" else 16)
    assert (restored.device, restored.dtype) == (DEVICE, pictures.dtype) and not restored.is_inference()
    expected = restore(pictures, **options).double().nan_to_num()
    assert psnr(restored.hidden[-len(pictures) :].double().nan_to_num(), expected, float(expected.max())) > 60


@pytest.mark.parametrize("case", CASES)
def test_a_small_batch_is_measured_on_the_host_with_far_fewer_launches(case, two_steps, monkeypatch):
    (pictures, options), results, launches = CASES[case], [], []
    for most in (MOST_HOST_VALUES, 0):
        monkeypatch.setattr(devices, "_MOST_HOST_VALUES", most)
        with simulated_device() as traffic:
            results.append(restore(OnDevice(pictures), **options))
        launches.append(traffic.launches)
    assert results[0].device == DEVICE and launches[0] < 0.75 * launches[1]
    on_host, on_device = (each.hidden.double().nan_to_num() for each in results)
    assert psnr(on_host, on_device, float(on_device.max())) > 60


def test_measuring_on_the_host_does_not_ask_for_triton(monkeypatch):
    monkeypatch.setattr(devices, "can_measure", lambda *_: False)
    with mock.patch("tntf_torch._pipeline.restorer.choose_backend"):
        (picture,) = Restorer(DEVICE, backend="triton")._prepare([Request(COLOUR[0])])
    assert picture.jobs[0][1].pixels.is_cpu


@pytest.fixture(params=[False, True], ids=["usual", "deterministic"])
def determinism(request, monkeypatch):
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    torch.use_deterministic_algorithms(request.param)
    yield
    torch.use_deterministic_algorithms(False)


@needs_cuda
@pytest.mark.parametrize("most_on_host", [0, MOST_HOST_VALUES])
@pytest.mark.parametrize("case", CASES)
def test_cuda_gives_what_the_cpu_does(case, most_on_host, determinism, monkeypatch):
    monkeypatch.setattr(devices, "_MOST_HOST_VALUES", most_on_host)
    pictures, options = CASES[case]
    restored, expected = restore(pictures.cuda(), **options), restore(pictures, backend="conv", **options)
    assert restored.is_cuda and restored.dtype == pictures.dtype
    expected = expected.double().nan_to_num()
    assert psnr(restored.double().nan_to_num(), expected, float(expected.max())) > 55


@needs_cuda
@pytest.mark.parametrize("field", [False, True])
def test_cuda_finds_the_kernel(field, determinism):
    kernel = load_kernel("motion:9,30")
    found = estimate_kernel(degrade(photo(192), kernel, 0.005, "mirror").cuda(), field=field)
    assert likeness((found.kernels[0, 0] if field else found).cpu(), kernel.squeeze()) > 0.9


def test_a_noise_model_and_a_kernel_are_found_on_the_device():
    shaken = degrade(photo(128), load_kernel("motion:9,30"), 0.005, "mirror")
    with simulated_device():
        noise, kernel = NoiseModel.fit(OnDevice(COLOUR)), estimate_kernel(OnDevice(shaken))
    assert repr(noise) == repr(NoiseModel.fit(COLOUR))
    torch.testing.assert_close(kernel.hidden, estimate_kernel(shaken), atol=0.01, rtol=0)


def test_an_array_goes_up_as_integers():
    pixels = (255 * COLOUR[0]).byte().permute(1, 2, 0).numpy()
    with simulated_device() as traffic:
        restored = restore(pixels, sigma=0.02, method="tntf", device=DEVICE)
    assert traffic.types_from_host == {torch.uint8}
    assert psnr(restored, restore(pixels, sigma=0.02, method="tntf"), 255) > 60


def test_a_picture_too_large_for_the_device_goes_there_in_tiles(two_steps, monkeypatch):
    monkeypatch.setattr(devices, "can_measure", lambda *_: False)
    with simulated_device():
        restored = restore(COLOUR, BOX, method="tntf", device=DEVICE)
    assert psnr(restored, restore(COLOUR, BOX, method="tntf")) > 60


def test_pictures_of_different_sizes_share_a_batch_of_tiles():
    pictures, shapes = [torch.rand(1, *size) for size in ((200, 168), (184, 192), (176, 200))], []
    with mock.patch.object(TNTF, "forward", lambda _, z, **__: shapes.append(z.shape) or z), simulated_device():
        restorer = Restorer(DEVICE, method="tntf", tile=100)
        results = restorer.run([Request(pixels, sigma=0.03) for pixels in pictures])()
    assert shapes == [(12, 1, 128, 128)]
    torch.testing.assert_close([result.pixels for result in results], pictures)


def test_a_batch_gives_what_each_picture_does_alone():
    together = restore(pictures := flawed(), BOX)
    for picture, restored in zip(pictures, together, strict=True):
        assert psnr(restore(picture, BOX).nan_to_num(), restored.nan_to_num()) > 60


@pytest.mark.parametrize(
    "message",
    [
        "cuFFT error: CUFFT_INTERNAL_ERROR",
        "cuFFT error: CUFFT_ALLOC_FAILED",
        "cuDNN error: CUDNN_STATUS_INTERNAL_ERROR_DEVICE_ALLOCATION_FAILED",
        "GET was unable to find an engine to execute this computation",
        "Unable to find a valid cuDNN algorithm to run convolution",
    ],
)
def test_libraries_have_their_own_words_for_no_memory(message):
    assert devices.is_out_of_memory(RuntimeError(message))
    assert not devices.is_out_of_memory(RuntimeError("cuDNN error: CUDNN_STATUS_BAD_PARAM"))


@pytest.fixture
def second_gpu(monkeypatch):
    """The current one of three. Gives the mock that runs a kernel on it."""
    for name, value in (("is_available", True), ("current_device", 1), ("device_count", 3)):
        monkeypatch.setattr(torch.cuda, name, lambda value=value: value)
    monkeypatch.setattr(default_device, "_run_a_kernel", run := mock.Mock())
    return run


def test_the_default_gpu_is_the_current_one_or_the_ranks(second_gpu):
    assert [default_device.default_device(rank).index for rank in (None, 0, 5)] == [1, 0, 2]


def test_a_gpu_that_torch_was_not_built_for_is_not_chosen(second_gpu):
    second_gpu.side_effect = RuntimeError("CUDA error: no kernel image is available for execution on the device")
    with pytest.warns(UserWarning, match="no kernel image"):
        assert default_device.default_device().type == "cpu"


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_worker_stays_on_the_cpu(second_gpu):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply(default_device.default_device).type == "cpu"


def test_half_precision_is_used_only_if_it_agrees():
    z, exact = degrade(photo(40, colour=True), None, 0.05), LearnedTNTF.pretrained()
    halved = allow_half_precision(LearnedTNTF.pretrained())
    assert {stage.inner_dtype for stage in halved.networks} == {torch.float16}
    assert 65 < psnr(halved(z, 0.05), exact(z, 0.05)) < 200

    overflowing = LearnedTNTF.pretrained()
    block = overflowing.networks[0].blocks[0]
    block.first.weight *= 1e6
    block.first.bias *= 1e6
    block.second.weight /= 1e6
    assert psnr(allow_half_precision(overflowing)(z, 0.05), exact(z, 0.05)) > 100


def test_half_precision_is_refused_if_only_a_lamp_overflows():
    layer = LearnedTNTF.pretrained(weights=JOINT_WEIGHTS)  # Their features have no bound.
    block = layer.networks[0].blocks[0]
    block.first.weight *= 200
    block.first.bias *= 200
    block.second.weight /= 200
    z = degrade(photo(40, colour=True), None, 0.01)
    assert store_in_half(deepcopy(layer), torch.float16)(z, 0.01).isfinite().all()
    assert allow_half_precision(layer) is layer


def test_bfloat16_is_used_where_the_cpu_has_it_unless_turned_off(monkeypatch, tmp_path):
    z = degrade(photo(40, colour=True), None, 0.05)
    LearnedTNTF.pretrained().save(weights := tmp_path / "weights.npz")  # Not the layer that `restore` keeps.
    results = {}
    for has_it, precision in ((False, "auto"), (True, "auto"), (True, "full")):
        monkeypatch.setattr("tntf_torch._layers.half_precision.has_cpu_feature", lambda _, answer=has_it: answer)
        results[has_it, precision] = restore(z, sigma=0.05, weights=weights, precision=precision, device="cpu")
    assert torch.equal(results[True, "full"], results[False, "auto"])
    assert 60 < psnr(results[True, "auto"], results[True, "full"]) < 100
    with pytest.raises(ValueError, match="precision"):
        restore(z, precision="half")


def test_the_first_convolution_is_the_same_without_tf32():
    views, weight = torch.rand(1, 6, 10, 12), torch.rand(5, 6, 4, 4)
    torch.testing.assert_close(convolve_without_tf32(views, weight, 1, 1, False, 2), first_convolution(views, weight))


@pytest.mark.parametrize("tile", [None, 70])
def test_numbas_shortcuts_for_bytes_give_what_torch_does(tile):
    pixels = (255 * degrade(photo(112, 130, colour=True), None, 0.02)[0]).clamp(0, 255).byte().permute(1, 2, 0).numpy()
    pixels = np.stack([pixels, pixels // 64 + 100])
    pixels[0, 5::31, 7::29], pixels[0, 20::31, 3::29] = 255, 0
    outcomes = []
    for backend in ("numba", "conv"):
        subjects = [Request(torch.from_numpy(each.copy()).permute(2, 0, 1), sigma=0.02) for each in pixels]
        with mock.patch.object(TNTF, "forward", lambda _, z, **__: 1.3 * z - 0.2):
            outcomes.append(Restorer(torch.device("cpu"), method="tntf", tile=tile, backend=backend).run(subjects)())
    for quick, defined in zip(*outcomes, strict=True):
        assert repr(quick.findings) == repr(defined.findings)
        assert (quick.pixels.int() - defined.pixels).abs().max() <= 1 and psnr(quick.pixels, defined.pixels, 255) > 58
    assert "hot, dead" in outcomes[0][0].findings.notes[1] and outcomes[0][1].findings.warnings[-1].code == "few-values"
