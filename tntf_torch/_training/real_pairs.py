"""Training batches from real pictures and their clean originals."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from .examples import Batch, Example, crop_batch, prepare_examples
from .loader import PicturePair


class RealSamples:
    """`batch(step, rank)` depends on nothing else, as in `Samples`. All the pictures have the (1, 1, h, w) `kernel`."""

    def __init__(
        self, pairs: Sequence[PicturePair], kernel: Tensor | None, seed: int, batch_size: int, patch: int
    ) -> None:
        self.seed, self.batch_size, self.patch = seed, batch_size, patch
        self.examples: list[Example] = []
        for path, clean, degraded in pairs:
            for example in prepare_examples(clean, degraded, kernel):
                if (side := min(example.clean.shape[1:])) < patch:
                    raise ValueError(f"{path} has a side of {side} pixels, and the crops need {patch}; lower --patch")
                self.examples.append(example)
        if not self.examples:
            raise ValueError("the degraded pictures have no valid pixel")

    def batch(self, step: int, rank: int = 0) -> Batch:
        # All ranks draw crops of one kind, so that none waits for another.
        shared, random = np.random.default_rng([self.seed, step]), np.random.default_rng([self.seed, step, rank + 1])
        kind = self.examples[shared.integers(len(self.examples))].kind
        alike = [example for example in self.examples if example.kind == kind]
        return crop_batch(random, [alike[n] for n in random.integers(len(alike), size=self.batch_size)], self.patch)
