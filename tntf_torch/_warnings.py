"""`RestorationWarning`: why a result may be poor."""

from typing import Any


class RestorationWarning(UserWarning):
    """From `restore` and `estimate_kernel`. Its message may change between releases, and its `code` will not.

    Attributes:
        code: a short name for the cause, such as "wrong-kernel". The manual's page on troubleshooting lists them.
    """

    def __init__(self, message: str, code: str = "") -> None:
        super().__init__(message)
        self.code = code

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.code)

    def about(self, subject: str) -> "RestorationWarning":
        """The same warning, after the name of the picture or the channel that it concerns."""
        return RestorationWarning(f"{subject}: {self}", self.code) if subject else self
