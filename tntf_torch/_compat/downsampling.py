"""`LinearOperator.downsampling`, as a release pickled it."""

from typing import Any

from .._physics.models import Downsampling


class ReleasedDownsampling(Downsampling):
    def __setstate__(self, state: dict[str, Any]) -> None:
        """Its padding was called `boundary`."""
        vars(self).update(state if "padding" in state else state | {"padding": state["boundary"], "boundary": None})
