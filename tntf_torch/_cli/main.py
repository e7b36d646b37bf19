"""The `tntf` command's arguments. The work is imported late, so that --help is quick."""

import math
from pathlib import Path
from typing import Annotated, Literal

import typer
from typer import Argument, Option

from .._files import MOST_PIXELS
from .._training import DENOISING_SHARE

app = typer.Typer(
    help="Deblur and denoise pictures.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _fraction(text: str | float) -> float:
    numerator, slash, denominator = str(text).partition("/")
    try:
        value = float(numerator) / (float(denominator) if slash else 1)
    except (ValueError, ZeroDivisionError):
        value = math.nan
    if not 0 <= value <= 1:
        raise typer.BadParameter(f"expected a fraction of the range from 0 to 1, such as 0.02 or 5/255; got {text!r}")
    return value


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text.lower()


def _read_region(text: str) -> tuple[int, ...]:
    try:
        return tuple(int(part) for part in text.split(","))
    except ValueError:
        raise typer.BadParameter(
            f"--region must be four whole numbers, such as 200,100,512,512; got {text!r}"
        ) from None


Inputs = Annotated[list[Path], Argument(metavar="INPUT...", help="Pictures, or folders of them.")]
Output = Annotated[Path, Option("--output", "-o", help="A folder, or a file name for one picture.")]
_KERNELS = "box:5, gaussian:1.6, disk:3, motion:15,30, or a file. Default: no blur."
_REPEAT = "Repeat it to give each channel its own."
Device = Annotated[str | None, Option(help="cpu, cuda, cuda:1 and so on. Default: the GPU if there is one.")]
Precision = Annotated[Literal["auto", "full"], Option(help="auto uses 16 bits in the network where that is faster.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace outputs that exist, instead of skipping them.")]
DataRange = Annotated[float | None, Option(help="The value of white. Default: from the type and the values.")]
MostPixels = Annotated[int, Option(min=1, help="Refuse a file with more pixels than this, over all its pages.")]


@app.command()
def restore(
    inputs: Inputs,
    output: Output,
    kernel: Annotated[list[str] | None, Option(help=f"auto finds each picture's own. Or {_KERNELS} {_REPEAT}")] = None,
    dims: Annotated[
        int,
        Option(min=2, max=3, help="3 restores z-stacks. --kernel is then a stack, or widefield:... or confocal:..."),
    ] = 2,
    spacing: Annotated[
        str | None, Option(metavar="Z,Y,X", help="A voxel's size in micrometres. Default: from the file.")
    ] = None,
    refine_kernel: Annotated[bool, Option("--refine-kernel", help="Take --kernel as a rough guess.")] = False,
    kernel_size: Annotated[int | None, Option(help="The greatest side of a kernel that is searched for.")] = None,
    region: Annotated[
        str | None,
        Option(metavar="LEFT,TOP,WIDTH,HEIGHT", help="Where to search for the kernel. Default: anywhere."),
    ] = None,
    save_kernel: Annotated[
        Path | None, Option(help="A folder for the kernels found, or a .png, .npy, .txt, .csv or .npz file for one.")
    ] = None,
    gamma: Annotated[
        str | None,
        Option(metavar="srgb|NUMBER", help="Undo the blur in linear light. Default: 1, or found with --kernel auto."),
    ] = None,
    sigma: Annotated[
        float | None,
        Option(parser=_fraction, metavar="NOISE", help="The noise's deviation, as 0.02 or 5/255. Default: measured."),
    ] = None,
    noise: Annotated[
        str, Option(metavar="auto|white|FILE", help="How the noise is measured, or a picture to measure it on.")
    ] = "auto",
    mask: Annotated[Path | None, Option(help="A picture that is not zero at invalid pixels.")] = None,
    channel_axis: Annotated[
        int | None, Option(min=-3, max=2, help="Where an NPY file has its channels or planes. Default: by its shape.")
    ] = None,
    method: Annotated[
        Literal["auto", "fast", "learned", "tntf", "paper"],
        Option(help="learned is the network, fast its first stages, tntf the classical solver, paper its original."),
    ] = "auto",
    boundary: Annotated[
        Literal["unknown", "circular", "reflect"], Option(help="What lies beyond the borders.")
    ] = "unknown",
    strength: Annotated[float, Option(help="Above 1 is smoother, below 1 sharper and noisier.")] = 1.0,
    device: Device = None,
    overwrite: Overwrite = False,
    data_range: DataRange = None,
    tile: Annotated[int | None, Option(help="The side of a tile. Default: what fits the device.")] = None,
    clip: Annotated[bool | None, Option(help="Clip results to the data range. Default: if the input is in it.")] = None,
    as_floats: Annotated[
        bool, Option("--float", help="Write floats in the same units: as TIFF, unless FITS or NPY.")
    ] = False,
    weights: Annotated[Path | None, Option(help="A weights.npz from `tntf train`.")] = None,
    backend: Annotated[
        Literal["auto", "conv", "numba", "triton"], Option(help="conv is plain torch; the others are fused kernels.")
    ] = "auto",
    precision: Precision = "auto",
    max_pixels: MostPixels = MOST_PIXELS,
    verbose: Annotated[
        bool, Option("--verbose", "-v", help="Say for each file what noise and bad pixels were found.")
    ] = False,
    report: Annotated[
        Path | None, Option(metavar="FILE.html", help="Write a page that shows each file before and after.")
    ] = None,
) -> None:
    """Deblur and denoise pictures, keeping their format and metadata."""
    from .folders import Run
    from .restoring import InputOptions, restore_files

    options = {
        "method": method,
        "boundary": boundary,
        "strength": strength,
        "tile": tile,
        "clip": clip,
        "weights": weights,
        "backend": backend,
        "precision": precision,
        "refine_kernel": refine_kernel,
        "kernel_size": kernel_size,
        "region": None if region is None else _read_region(region),
        "gamma": None if gamma is None else _number_or_name(gamma),
    }
    helpers = [*([] if noise in ("auto", "white") else [Path(noise)]), *([mask] if mask else [])]
    run = Run(inputs, output, kernel or [], overwrite, max_pixels, data_range, helpers, save_kernel, report, as_floats)
    given = InputOptions(sigma, noise, mask, channel_axis)
    if dims == 3:
        from .volumes import restore_volume_files

        restore_volume_files(run, given, device, options, verbose, spacing)
    elif spacing is not None:
        raise typer.BadParameter("--spacing is for volumes, so it needs --dims 3")
    else:
        restore_files(run, given, device, options, verbose)


@app.command()
def degrade(
    inputs: Inputs,
    output: Output,
    kernel: Annotated[list[str] | None, Option(help=f"{_KERNELS} {_REPEAT}")] = None,
    sigma: Annotated[
        float, Option(parser=_fraction, metavar="NOISE", help="The noise's deviation, as 0.02 or 5/255.")
    ] = 0.0,
    seed: Annotated[int, Option(min=0, help="With each file's name, it fixes the noise.")] = 0,
    boundary: Annotated[Literal["reflect", "circular"], Option(help="What lies beyond the borders.")] = "reflect",
    overwrite: Overwrite = False,
    data_range: DataRange = None,
    max_pixels: MostPixels = MOST_PIXELS,
) -> None:
    """Blur pictures and add noise, to make test data."""
    from .folders import Run, degrade_files

    degrade_files(Run(inputs, output, kernel or [], overwrite, max_pixels, data_range), sigma, seed, boundary)


@app.command()
def demo(output: Annotated[Path, Option("--output", "-o", help="The folder to write to.")] = Path("demo")) -> None:
    """Restore three pictures that come with the package, and write them before and after."""
    from .demo import run_demo

    run_demo(output)


@app.command()
def check(device: Device = None) -> None:
    """Check that this machine gives the right results, and print its speeds for a bug report."""
    from .check import run_check

    run_check(device)


@app.command()
def train(
    context: typer.Context,
    inputs: Inputs,
    output: Annotated[Path, Option("--output", "-o", help="The folder for the weights, checkpoint.pt and log.csv.")],
    degraded: Annotated[
        Path | None, Option(help="Real noisy or blurred pictures, named as the inputs are. Default: simulated ones.")
    ] = None,
    kernel: Annotated[str | None, Option(help=f"The blur of those pictures: {_KERNELS}")] = None,
    validation: Annotated[
        Path | None, Option(help="Clean pictures to validate on. Default: every twentieth input.")
    ] = None,
    validation_degraded: Annotated[Path | None, Option(help="As --degraded, for --validation.")] = None,
    steps: Annotated[int, Option(min=1, help="In all. Run again with the same folder to resume.")] = 20000,
    batch_size: Annotated[int, Option(min=1, help="Crops for each step and rank.")] = 3,
    patch: Annotated[int, Option(min=16, help="The side of a crop.")] = 56,
    learning_rate: Annotated[float, Option(min=0, help="The peak rate. With --from, the default is a tenth.")] = 2e-3,
    cooldown: Annotated[float, Option(min=0, max=1, help="The last share of the steps, where the rate falls.")] = 0.5,
    origin: Annotated[
        str | None, Option("--from", metavar="shipped|FILE", help="Fine-tune these weights. Default: from scratch.")
    ] = None,
    design: Annotated[
        Literal["compact", "joint", "equivariant"],
        Option(help="The shipped weights are equivariant. With --from, that and joint can become each other."),
    ] = "compact",
    denoising: Annotated[float, Option(min=0, max=1, help="The share of steps that have no blur.")] = DENOISING_SHARE,
    super_resolution: Annotated[
        float, Option(min=0, max=1, help="The share of steps set aside for super-resolution.")
    ] = 0,
    only_enlarger: Annotated[
        bool, Option("--only-enlarger", help="With --from, train only the super-resolution stage.")
    ] = False,
    stages: Annotated[int, Option(min=1, help="The unrolled PD3O steps.")] = 6,
    width: Annotated[int, Option(min=1, help="The network's channels.")] = 32,
    depth: Annotated[int, Option(min=1, help="The network's coarse residual blocks.")] = 1,
    shared: Annotated[bool, Option(help="One network for all stages.")] = True,
    seed: Annotated[int, Option(min=0, help="It fixes the starting weights and the crops.")] = 0,
    save_every: Annotated[int, Option(min=1, help="Steps between checkpoints and validations.")] = 500,
    workers: Annotated[
        int, Option(min=0, help="Processes that make batches ahead, for each rank. A GPU needs some.")
    ] = 0,
    precision: Precision = "auto",
    device: Device = None,
) -> None:
    """Train LearnedTNTF on sharp, clean pictures, or on real pairs."""
    from .._training.loop import Schedule
    from .._training.recipes.restoration import RestorationSettings
    from .training import TrainingData, train_on_files

    given = {
        name for name in context.params if (source := context.get_parameter_source(name)) and source.name != "DEFAULT"
    }
    if origin is not None and "learning_rate" not in given:
        learning_rate /= 10
    settings = RestorationSettings(seed, batch_size, patch, stages, width, depth, shared, design, only_enlarger)
    schedule = Schedule(steps, learning_rate, cooldown, save_every)
    data = TrainingData(inputs, degraded, kernel, validation, validation_degraded, denoising, super_resolution, workers)
    train_on_files(data, output, settings, schedule, origin=origin, given=given, device=device, precision=precision)
