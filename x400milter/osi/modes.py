"""How RTSE's values travel in session user data: through presentation and ACSE, or bare in X.410 mode."""

from collections.abc import Iterator
from contextlib import suppress

from x400milter.asn1 import ber
from x400milter.base.errors import DecodeError
from x400milter.osi import acse, bind, presentation, rtse_apdu
from x400milter.osi.address import Selectors
from x400milter.osi.errors import LayerError, ProtocolError, Refusal, decoding
from x400milter.osi.members import TaggedMembers, expect, inner, integer

# X.419
_MTS_TRANSFER, _BIND_SYNTAX, _MESSAGE_SYNTAX = "2.6.0.1.6", "2.6.0.2.12", "2.6.0.2.7"
_END_OF_CONTENTS = b"\0\0"


class Unsupported(Refusal):
    """The caller wants another application. `answer` tells it so."""

    def __init__(self, cause: str, answer: bytes) -> None:
        super().__init__(acse.LAYER, cause)
        self.answer = answer


def _refused(why: bind.Why | None) -> Refusal:
    return Refusal(bind.LAYER, f"the peer refused us: {why.text if why else 'it gave no reason'}")


def _wrong_mode(theirs: str) -> LayerError:
    return Refusal(presentation.LAYER, f"the peer answered in {theirs} mode; check the mode")


class X410Mode:
    release_request = release_response = b""

    def connect(self, members: bytes, calling: Selectors, called: Selectors) -> bytes:
        return presentation.encode_x410(members)

    def accept(self, members: bytes) -> bytes:
        return presentation.encode_x410(members)

    def refuse(self, why: bind.Why) -> bytes:
        return ber.tlv(ber.SET, integer(rtse_apdu.REASON, why.refuse_reason))

    def abort(self, reason: int) -> bytes:
        return ber.tlv(ber.SET, integer(rtse_apdu.REASON, reason))

    def please(self, priority: int) -> bytes:
        return integer(ber.INTEGER, priority)

    def message_prefix(self, size: int) -> bytes:
        return b""

    def segment(self, *pieces: ber.Octets) -> bytes:
        return b"".join(pieces)

    def read_accept(self, data: bytes) -> TaggedMembers:
        with decoding(presentation.LAYER):
            normal, parameters = presentation.decode_mode(data)
        if normal:
            raise _wrong_mode("normal")
        return parameters

    def read_refusal(self, data: bytes) -> LayerError:
        with decoding(rtse_apdu.LAYER):
            if (element := ber.read(data)).tag != ber.SET:
                return _wrong_mode("normal")
            reason = TaggedMembers(element).integer(rtse_apdu.REASON, -1)
        return _refused(next((why for why in bind.Why if why.refuse_reason == reason), None))

    def read_abort(self, data: bytes) -> TaggedMembers | None:
        return TaggedMembers(ber.read(data))

    def read_segment(self, data: ber.Octets) -> Iterator[ber.Octets]:
        yield data

    def read_message(self, data: memoryview) -> memoryview:
        return data

    read_start = read_message


class NormalMode:
    """Normal mode, with its presentation contexts: those that we propose, or those of a caller's connect."""

    def __init__(
        self,
        acse_id: int = 1,
        rtse_id: int = 3,
        message_id: int = 5,
        offer: presentation.Connect | None = None,
    ) -> None:
        self._acse_id, self._rtse_id, self._message_id, self._offer = acse_id, rtse_id, message_id, offer
        self.release_request = presentation.encode_value(acse_id, acse.RELEASE_REQUEST)
        self.release_response = presentation.encode_value(acse_id, acse.RELEASE_RESPONSE)

    def _information(self, tag: int, members: bytes) -> bytes:
        return acse.user_information(self._rtse_id, ber.tlv(tag, members))

    def connect(self, members: bytes, calling: Selectors, called: Selectors) -> bytes:
        request = acse.encode_request(_MTS_TRANSFER, self._information(rtse_apdu.OPEN_REQUEST, members))
        syntaxes = {
            self._acse_id: acse.SYNTAX,
            self._rtse_id: _BIND_SYNTAX,
            self._message_id: _MESSAGE_SYNTAX,
        }
        user_data = presentation.encode_value(self._acse_id, request)
        return presentation.encode_connect(syntaxes, calling.presentation, called.presentation, user_data)

    def accept(self, members: bytes) -> bytes:
        information = self._information(rtse_apdu.OPEN_ACCEPT, members)
        return self._answer(acse.ACCEPTED, acse.NO_DIAGNOSTIC, information)

    def refuse(self, why: bind.Why) -> bytes:
        error = ber.tlv(rtse_apdu.REJECT_DATA, bind.encode_error(why))
        result = acse.REJECTED_FOR_NOW if why is bind.Why.BUSY else acse.REJECTED
        return self._answer(result, acse.NO_REASON_GIVEN, self._information(rtse_apdu.OPEN_REJECT, error))

    def refuse_application(self) -> bytes:
        return self._answer(acse.REJECTED, acse.UNSUPPORTED_CONTEXT, b"")

    def _answer(self, result: int, diagnostic: int, information: bytes) -> bytes:
        assert self._offer, "only a responder answers"
        response = acse.encode_response(_MTS_TRANSFER, result, diagnostic, information)
        encode = presentation.encode_accept if result == acse.ACCEPTED else presentation.encode_refusal
        return encode(self._offer, presentation.encode_value(self._acse_id, response))

    def abort(self, reason: int) -> bytes:
        abort = acse.encode_abort(self._information(rtse_apdu.ABORT, integer(rtse_apdu.REASON, reason)))
        return presentation.encode_abort(presentation.encode_value(self._acse_id, abort))

    def please(self, priority: int) -> bytes:
        return presentation.encode_value(self._rtse_id, integer(ber.INTEGER, priority))

    def message_prefix(self, size: int) -> bytes:
        """The start of the EXTERNAL that holds an APDU and names its context."""
        inside = integer(ber.INTEGER, self._message_id) + ber.header(0xA0, size)
        return ber.header(ber.EXTERNAL, len(inside) + size) + inside

    def segment(self, *pieces: ber.Octets) -> bytes:
        return presentation.encode_value(self._rtse_id, *ber.wrap(ber.OCTET_STRING, *pieces))

    def read_accept(self, data: bytes) -> TaggedMembers:
        with decoding(presentation.LAYER):
            normal, parameters = presentation.decode_mode(data)
            if not normal:
                raise _wrong_mode("X.410")
            answer = presentation.decode_answer(parameters)
        if not answer.all_accepted or not answer.value:
            raise Refusal(presentation.LAYER, "the peer does not accept the syntaxes of P1; check the mode")
        with decoding(acse.LAYER):
            response = acse.decode_response(answer.value.element)
        if response.result != acse.ACCEPTED or not response.value:
            raise self._rejection(response)
        with decoding(rtse_apdu.LAYER):
            return TaggedMembers(expect(response.value.element, rtse_apdu.OPEN_ACCEPT, "answer"))

    def read_refusal(self, data: bytes) -> LayerError:
        with decoding(presentation.LAYER):
            if (element := ber.read(data)).tag == ber.SET:
                return _wrong_mode("X.410")
            answer = presentation.decode_answer(TaggedMembers(element))
        if not answer.value:
            return Refusal(presentation.LAYER, f"the peer refused us: {answer.provider_reason}")
        with decoding(acse.LAYER):
            return self._rejection(acse.decode_response(answer.value.element))

    def _rejection(self, response: acse.Response) -> LayerError:
        if response.value:
            with decoding(rtse_apdu.LAYER):
                error = TaggedMembers(response.value.element).get(rtse_apdu.REJECT_DATA)
                return _refused(bind.decode_error(inner(error)) if error else None)
        if response.diagnostic == acse.UNSUPPORTED_CONTEXT:
            return Refusal(acse.LAYER, "the application there is not P1; check the selectors and the mode")
        return Refusal(acse.LAYER, f"the peer refused the association, with diagnostic {response.diagnostic}")

    def read_abort(self, data: bytes) -> TaggedMembers | None:
        outer = presentation.decode_abort(data)
        value = acse.decode_abort(outer.element) if outer else None
        return TaggedMembers(value.element) if value else None

    def read_segment(self, data: ber.Octets) -> Iterator[ber.Octets]:
        with decoding(presentation.LAYER):
            for value in presentation.decode_values(ber.read(data)):
                if value.element.tag & ~ber.CONSTRUCTED != ber.OCTET_STRING:
                    raise DecodeError("a segment of a message is not an OCTET STRING")
                yield ber.octets(value.element)

    def read_message(self, data: memoryview) -> memoryview:
        """The APDU in an EXTERNAL. Anything else is passed on whole, for the MTA to judge."""
        with suppress(DecodeError):
            return _unwrap(data)
        return data

    def read_start(self, data: memoryview) -> memoryview:
        """The same for an APDU whose end is missing."""
        with suppress(DecodeError):
            tag, members = ber.begun(data)
            if tag == ber.EXTERNAL:
                return ber.begun(_encoding(members))[1]
        return data


def _contents(value: memoryview) -> memoryview:
    """What is inside a value that fills `value`, found without walking through it."""
    if len(value) >= 4 and value[1] == 0x80 and value[-2:] == _END_OF_CONTENTS:
        return value[2:-2]
    return ber.parse(value).value


def _encoding(members: memoryview) -> memoryview:
    """The last member of an EXTERNAL."""
    for _reference_or_descriptor in range(3):
        if members and members[0] < 0x80:
            members = members[len(ber.read(members).raw) :]
    return members


def _unwrap(external: memoryview) -> memoryview:
    if not external or external[0] != ber.EXTERNAL:
        return external
    rest = _encoding(_contents(external))
    return _contents(rest) if rest and rest[0] == 0xA0 else ber.octets(ber.parse(rest))


Wrapping = NormalMode | X410Mode


def read_connect(data: bytes) -> tuple[Wrapping, TaggedMembers]:
    """The caller's mode, and the members of its request to RTSE."""
    with decoding(presentation.LAYER):
        normal, parameters = presentation.decode_mode(data)
        if not normal:
            return X410Mode(), parameters
        offer = presentation.decode_connect(parameters)
    with decoding(acse.LAYER):
        request = acse.decode_request(offer.value.element)
    if request.application_context != _MTS_TRANSFER or not request.value:
        answer = NormalMode(offer.value.context, offer=offer).refuse_application()
        raise Unsupported(f"the caller wants application {request.application_context}, not P1", answer)
    contexts = {context.syntax: context.id for context in offer.contexts if context.usable}
    if _MESSAGE_SYNTAX not in contexts:
        raise ProtocolError(presentation.LAYER, "the caller proposes no context for messages in BER")
    mode = NormalMode(offer.value.context, request.value.context, contexts[_MESSAGE_SYNTAX], offer)
    with decoding(rtse_apdu.LAYER):
        return mode, TaggedMembers(expect(request.value.element, rtse_apdu.OPEN_REQUEST, "request"))
