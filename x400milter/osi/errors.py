"""Why an association ended, and in which layer."""

from collections.abc import Iterator
from contextlib import contextmanager

from x400milter.base.errors import DecodeError, Error


class LayerError(Error):
    """The association is over."""

    def __init__(self, layer: str, cause: str) -> None:
        super().__init__(f"{layer}: {cause}")


class ProtocolError(LayerError, DecodeError):
    """The peer sent what the protocol does not allow."""


class Refusal(LayerError):
    """One side turned the association down."""


class Aborted(LayerError):
    """The peer gave the association up on purpose."""


class Cut(LayerError):
    """The connection was lost, so the association may be recovered."""


@contextmanager
def decoding(layer: str) -> Iterator[None]:
    """Blame faults in BER on the layer that was reading it."""
    try:
        yield
    except ProtocolError:
        raise
    except DecodeError as error:
        raise ProtocolError(layer, str(error)) from None
