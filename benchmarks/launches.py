"""The operations that a call starts on a GPU, and the times that it waits for one, counted on a simulated device.

Run as a script, it prints them for whichever `tntf_torch` comes first on the path.
"""

import json
import warnings
from pathlib import Path

import skimage.data
import torch

from tntf_torch import blur, estimate_kernel, load_kernel, restore

from common import HERE, Rows, run_with_checkout


def count_calls() -> dict[str, tuple[int, int]]:
    import simulated_device as device

    device.NOT_DETERMINISTIC.clear()  # An older release may call those.
    torch.manual_seed(0)
    clean = torch.from_numpy(skimage.data.astronaut()[60:188, 160:288]).permute(2, 0, 1)[None] / 255
    kernel, noise, counts = load_kernel("motion:9,30"), torch.randn(clean.shape), {}
    for name, function, picture, *rest in (
        ("`restore`, no kernel", restore, clean + 0.03 * noise),
        ("`restore`, with a kernel", restore, blur(clean, kernel) + 0.02 * noise, kernel),
        ("a batch of four, no kernel", restore, (clean + 0.03 * noise).repeat(4, 1, 1, 1)),
        ("a batch of four, with a kernel", restore, (blur(clean, kernel) + 0.02 * noise).repeat(4, 1, 1, 1), kernel),
        ("`estimate_kernel`", estimate_kernel, blur(clean, kernel) + 0.004 * noise),
    ):
        for _ in range(2):  # The first call also moves the weights.
            with device.simulated_device() as traffic:
                function(device.OnDevice(picture), *rest)
        counts[name] = traffic.launches, len(traffic.waits)
    return counts


def calls(baseline: Path) -> Rows:
    yield ["128² in colour", "launches", "in the baseline", "waits", "in the baseline"]
    old = run_with_checkout(baseline, __file__)
    for name, (launches, waits) in run_with_checkout(HERE, __file__).items():
        yield [name, f"{launches:,}", f"{old[name][0]:,}", waits, old[name][1]]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(count_calls()))
