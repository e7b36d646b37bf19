"""Fits the network of `NoiseModel.fit` on simulated sensors, and writes noise_network.npz. It takes over an hour."""

import argparse
import multiprocessing
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from scenes import Scenes, blurred
from torch import Tensor

from tntf_torch._estimation.blocks import BANDS, NEGLIGIBLE, cell_energies, cut_blocks, describe_blocks
from tntf_torch._estimation.noise_network import NoiseNetwork
from tntf_torch._model.colour import to_luma_chroma
from tntf_torch._training import drawn, sensors
from tntf_torch._training.optimiser import Soap

from common import arguments

BLOCKS = 144
BATCH = 64
EXAMPLES_PER_FILE = 1000
# The files of each kind, as a share of --examples. The mixture has all the sensors below.
KINDS = {
    3: {"mixture": 1, "pages": 1 / 8, "high-iso": 1 / 3},
    1: {"mixture": 1.5, "pages": 1 / 6, "photographs": 1.25, "grainy": 1 / 3},
}
# These two kinds are of grey photographs, where noise is hardest to tell from detail.
PHOTOGRAPH_SENSORS = {
    "photographs": {"monochrome": 0.5, "white_noise": 0.15, "microscope": 0.1, "noiseless": 0.25},
    "grainy": {"grain": 0.8, "noiseless": 0.2},
}
SENSORS = {
    3: {"camera": 0.48, "white_noise": 0.15, "grain": 0.07, "microscope": 0.04, "noiseless": 0.26},
    1: {"camera": 0.12, "white_noise": 0.2, "grain": 0.03, "microscope": 0.35, "noiseless": 0.3, "monochrome": 0},
}


class Example(NamedTuple):
    """Variances are in units of the blocks' reference."""

    features: Tensor
    shares: Tensor
    curve: Tensor
    spectrum: Tensor
    negligible: Tensor
    sensor: Tensor


def scene_for(random: Generator, scenes: Scenes, sensor: str, planes: int, size: int) -> np.ndarray:
    draw = random.random()
    if planes == 1 and sensor in ("microscope", "white_noise") and draw < 0.08:
        return drawn.stars(random, size) * (1 if sensor == "microscope" else sensors.log_uniform(random, 1, 30))
    if planes == 1 and sensor == "microscope" and draw < 0.75:
        return scenes.micrograph(random, size)
    if planes == 1 and sensor == "camera" and draw < 0.35:  # A colour camera on a microscope.
        return (scenes.micrograph(random, size) + random.uniform(0, 0.3)).clip(0, 1) * random.uniform(0.1, 1, (3, 1, 1))
    if draw > 0.94:
        scene = drawn.drawing(random, size)
    else:
        is_soft = random.random() < (0.7 if sensor == "camera" else 0.15)
        scene = scenes.photograph(
            random, size, sensors.log_uniform(random, 1, 3) if is_soft else random.choice([1, 1, 0.7])
        )
    if sensor == "camera":
        return scene * (random.uniform(0.3, 1) if random.random() < 0.4 else 1)
    return scene.mean(0, keepdims=True) if planes == 1 else scene


def capture(random: Generator, scenes: Scenes, sensor: str, planes: int, kind: str) -> np.ndarray:
    """A picture and a sample of its noise, as (2, planes, H, W)."""
    size = round(sensors.log_uniform(random, 80, 250 if sensor == "camera" or planes == 3 else 360))
    if kind == "high-iso":
        scene = scenes.photograph(random, max(size, 160), sensors.log_uniform(random, 1, 2.5)) * random.uniform(0.6, 1)
        captured = sensors.camera(random, scene, high_iso=True)
        return np.stack([captured.picture, captured.noise()])
    if kind == "pages":
        scene = drawn.page(random, size := max(round(0.7 * size), 72))
        scene = scene.mean(0, keepdims=True) if planes == 1 and sensor != "camera" else scene
    elif kind in PHOTOGRAPH_SENSORS:
        scene = scenes.grey_photograph(random, min(size, 256))
        size = scene.shape[-1]
    else:
        scene = scene_for(random, scenes, sensor, planes, size)
    if random.random() < (0.4 if sensor == "white_noise" else 0.15):
        scene = blurred(random, scene)[0]
    captured = getattr(sensors, sensor)(random, scene.astype(np.float32))
    both = np.stack([captured.picture, captured.noise()])
    if both.shape[1] > planes:
        both = both[:, [random.integers(3)]] if random.random() < 0.4 else both.mean(1, keepdims=True)
    if random.random() < 0.05:  # A label or a frame, added after the exposure.
        rows = int(random.integers(size // 3))
        both[0, :, :rows], both[1, :, :rows] = random.choice([0, 1]), 0
    return both


@cache
def cached_scenes(data: Path, validation: bool) -> Scenes:
    torch.set_num_threads(1)
    return Scenes(data, validation)


def example(data: Path, planes: int, validation: bool, kind: str, seed: int) -> list[np.ndarray]:
    random = np.random.default_rng([planes + 4 * list(KINDS[planes]).index(kind), validation, seed])
    sensor = random.choice(len(SENSORS[planes]), p=list(SENSORS[planes].values()))
    if kind == "pages" and random.random() < 0.6:
        sensor = list(SENSORS[planes]).index("noiseless")
    elif kind in PHOTOGRAPH_SENSORS:
        name = random.choice(list(PHOTOGRAPH_SENSORS[kind]), p=list(PHOTOGRAPH_SENSORS[kind].values()))
        sensor = list(SENSORS[planes]).index(name)
    captured = capture(random, cached_scenes(data, validation), list(SENSORS[planes])[sensor], planes, kind)
    both = cut_blocks(torch.from_numpy(captured).float(), BLOCKS)
    picture, noise = to_luma_chroma(both.flatten(3)).unflatten(3, both.shape[3:]) if planes == 3 else both
    blocks = describe_blocks(picture[None])
    energies, shares = cell_energies(noise) / blocks.reference, blocks.shares[0]
    totals = energies.mean((2, 3)) + 1e-9
    curve = totals @ shares / (shares.sum(0) + 1e-9) / totals.mean(1, keepdim=True)
    negligible = (NEGLIGIBLE * blocks.contrast[0]) ** 2 / blocks.reference[0]
    parts = blocks.features[0].half(), shares.half(), curve, energies.mean(1), negligible, torch.tensor(sensor)
    return [part.numpy() for part in parts]


def example_file(options: argparse.Namespace, planes: int, validation: bool, first: int, kind: str) -> Path:
    """Simulating takes longer than fitting, so the examples are kept."""
    path = options.output / f"noise-{'validation-' * validation}{kind}-{planes}-{first}.pt"
    if not path.exists():
        made = [example(options.data, planes, validation, kind, first + seed) for seed in range(EXAMPLES_PER_FILE)]
        torch.save([torch.from_numpy(np.stack(part)) for part in zip(*made, strict=True)], path)
    return path


def examples(options: argparse.Namespace, planes: int, validation: bool) -> Example:
    counts = {kind: 1 if validation else round(share * options.examples) for kind, share in KINDS[planes].items()}
    files = [(first, kind) for kind, count in counts.items() for first in range(0, count, EXAMPLES_PER_FILE)]
    with multiprocessing.get_context("spawn").Pool(options.workers) as pool:
        paths = pool.starmap(partial(example_file, options, planes, validation), files)
    return load_examples(paths)


def load_examples(paths: list[Path]) -> Example:
    """Without the few that came out as one flat colour."""
    every = Example(*map(torch.cat, zip(*map(torch.load, paths), strict=True)))
    usable = every.curve.isfinite().all((1, 2)) & (every.negligible > 0)
    return Example(*(part[usable] for part in every))


def varied(batch: Example) -> Example:
    """Leaving out some blocks, and transposing, makes each example new."""
    kept = torch.randperm(BLOCKS)[: BLOCKS * 3 // 4]
    features, spectrum = batch.features[:, kept].float(), batch.spectrum
    if torch.rand(()) < 0.5:
        cells = features.unflatten(2, (spectrum.shape[1], -1))[..., : BANDS**2].unflatten(3, (BANDS, BANDS))
        cells[:], spectrum = cells.mT.clone(), spectrum.mT
    return batch._replace(features=features, shares=batch.shares[:, kept], spectrum=spectrum)


def errors(network: NoiseNetwork, batch: Example) -> tuple[Tensor, Tensor]:
    """Each example's mean error in the log variance, over planes, steps and cells; and the log of the expected one."""
    curve, spectrum, expected = network(batch.features.float(), batch.shares.float())
    negligible = batch.negligible[:, None, None, None, None]
    found = torch.logaddexp(curve[..., None, None] + spectrum[:, :, None], negligible.log())
    true = (batch.curve[..., None, None] * batch.spectrum[:, :, None] + negligible).log()
    # Rare steps count for more than their share, since they hold the bright detail. Luma counts twice.
    steps, planes = batch.shares.float().sum(1).sqrt(), torch.tensor([2.0, 1, 1])[: network.planes]
    cells = (torch.arange(BANDS**2) > 0).float()
    # Taking texture for noise destroys a picture, where missing some noise only leaves it as it was.
    costs = (found - true).abs() + 0.5 * (found - true - 1.5).relu()
    mean = torch.einsum("bpkc,p,bk,c->b", costs.flatten(3), planes, steps, cells)
    return mean / (planes.sum() * steps.sum(1) * cells.sum()), expected


def fit(options: argparse.Namespace, planes: int) -> NoiseNetwork:
    training, validation = examples(options, planes, False), examples(options, planes, True)
    torch.manual_seed(0)
    torch.set_flush_denormal(True)
    network = NoiseNetwork(planes)
    optimiser = Soap(network.parameters(), 0)
    steps = options.steps * (2 if planes == 1 else 1)  # Grey has more examples, and no chroma to go by.
    for step in range(steps):
        rate = optimiser.param_groups[0]["lr"] = 3e-3 * min((step + 1) / 100, 1, 1.5 * (1 - step / steps))
        chosen = torch.randint(len(training.sensor), (BATCH,))
        error, expected = errors(network, varied(Example(*(part[chosen] for part in training))))
        loss = error.mean() + 0.03 * (expected - (error.detach() + 0.05).log()).square().mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        with torch.no_grad():
            for parameter in network.parameters():
                parameter *= 1 - 0.1 * rate
            if (step + 1) % (steps // 5) == 0:
                held_out = errors(network, validation)[0]
                each = [
                    f"{name} {held_out[validation.sensor == n].mean():.3f}" for n, name in enumerate(SENSORS[planes])
                ]
                print(f"{planes} planes, step {step + 1}: {error.mean():.3f}; validation", *each, flush=True)
    return network


def main() -> None:
    options = arguments(__doc__, examples=18000, steps=9000, workers=2)
    options.output.mkdir(parents=True, exist_ok=True)
    weights = {
        f"{planes}/{name}": value.half().numpy()
        for planes in SENSORS
        for name, value in fit(options, planes).state_dict().items()
    }
    np.savez_compressed(options.output / "noise_network.npz", **weights)


if __name__ == "__main__":
    main()
