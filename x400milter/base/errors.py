"""The only errors that bad input may cause."""

from x400milter.base.failure import Diagnostic, Failure


class Error(Exception):
    """The root of this package's errors. Its text names the cause."""


class DecodeError(Error):
    """Bytes from a file or the wire are not what their format allows."""


class LimitExceeded(DecodeError):
    """Input is past one of the configured limits."""

    @property
    def failure(self) -> Failure:
        return Failure("5.3.4", str(self), diagnostic=Diagnostic.SIZE_CONSTRAINT_VIOLATION)


class AddressError(Error):
    """Text is not an address, or an address has no mapping."""


class Unavailable(Error):
    """Something that we depend on is down, full or slow. Trying later may work."""


class ConfigError(Error):
    """The configuration, or a file that it names, is wrong."""

    def __init__(self, *problems: str) -> None:
        super().__init__("\n".join(problems))
        self.problems = problems


class Refused(Error):
    """A whole message is turned down."""

    def __init__(self, failure: Failure) -> None:
        super().__init__(str(failure))
        self.failure = failure
