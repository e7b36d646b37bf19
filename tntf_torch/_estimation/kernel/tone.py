"""Whether a kernel acted on a picture's values, or on the light behind a camera's tone curve."""

from torch import Tensor

from .likelihood import Likelihood
from .pyramid import Level
from .search.coarse_to_fine import FINE_PIXELS
from .search.patches import select_informative_patches

ROUGH_GAMMA = 2.2
# In nats. With less of a lead, validation pictures were as often linear, and that mistake is the dearer one.
_LEAST_LEAD = 0.001


def undo_tone_curve(picture: Level) -> Level:
    """Black is 0 in the picture."""
    values = picture.planes.relu()
    slope = ROUGH_GAMMA * float((values ** (2 * ROUGH_GAMMA - 2)).mean().sqrt())
    return picture._replace(planes=values**ROUGH_GAMMA, sigma=slope * picture.sigma)


def is_blurred_in_light(picture: Level, kernel: Tensor) -> bool:
    """A curve after the blur fills the kernel's notches. Saturated lights mislead this."""
    stored = select_informative_patches(picture, len(kernel), FINE_PIXELS)
    in_light, as_stored = (
        Likelihood(each, len(kernel)).measure_notch_depth(kernel) for each in (undo_tone_curve(stored), stored)
    )
    return bool(in_light > as_stored + _LEAST_LEAD)
