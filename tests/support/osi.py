"""Drives RTSE in memory."""

from x400milter.osi import events, rtse_apdu
from x400milter.osi.address import Selectors
from x400milter.osi.bind import Credentials, Why
from x400milter.osi.errors import LayerError
from x400milter.osi.rtse import Association
from x400milter.osi.rtse_apdu import OpenAccept, OpenRequest, Terms

LIMIT = 1_000_000


def initiator(mode="1988", terms=Terms(63, 3)):  # noqa: B008
    association = Association(LIMIT)
    reference = rtse_apdu.new_reference(mode, "a", "260101000000Z")
    association.open(
        OpenRequest(mode, reference, terms, Credentials("a", b"secret")), Selectors(), Selectors()
    )
    return association


def respond(chunks):
    """The events and the output of a responder that takes whatever it is offered."""
    association, seen = Association(LIMIT), []
    try:
        for chunk in chunks:
            association.receive_data(chunk)
            while (event := association.next_event()) is not None:
                seen.append(event)
                if isinstance(event, OpenRequest) and event.recover:
                    association.refuse(Why.CANNOT_RECOVER)
                elif isinstance(event, OpenRequest):
                    association.accept(OpenAccept(event.terms, Credentials("b", b"secret")))
                elif isinstance(event, events.Received):
                    association.confirm()
    except LayerError as error:
        seen.append(str(error))
    return seen, association.data_to_send()


def initiate(mode, apdus, chunks):
    """The events of an initiator that sends the APDUs and releases."""
    association, seen, apdus = initiator(mode), [], list(apdus)
    try:
        for chunk in chunks:
            association.receive_data(chunk)
            while (event := association.next_event()) is not None:
                seen.append(event)
                if isinstance(event, OpenAccept | events.Transferred):
                    association.transfer(apdus.pop(0)) if apdus else association.release()
    except LayerError as error:
        seen.append(str(error))
    return seen
