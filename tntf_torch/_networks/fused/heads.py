"""What the fused heads of both back ends take."""

import math

from ..._backends.operators import HeadFactors
from ..blocks import GROUPS, MOST_LOG_THRESHOLD, UNIT_THRESHOLD
from ..operations import CORRECTION_GAIN, Prediction, StageContext, Writing


def prepare_head(writing: Writing, context: StageContext) -> tuple[Prediction, HeadFactors]:
    """The result, yet to be filled, and what the head's outputs are multiplied by."""
    u, (height, width) = writing.u, writing.u.shape[2:]
    thresholds = u.new_empty(*u.shape[:2], (height + 1) // 2, GROUPS, (width + 1) // 2).transpose(2, 3)
    scale, unit = CORRECTION_GAIN * writing.scale, UNIT_THRESHOLD * writing.unit
    factors = HeadFactors(scale, context.correction_scale, unit, context.relative_sigma, math.exp(MOST_LOG_THRESHOLD))
    return Prediction(u.new_empty(u.shape), u.new_empty(u.shape), thresholds), factors
