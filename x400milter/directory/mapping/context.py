"""Makes the MixerContext, which a conversion needs, from the configuration."""

from x400milter.config.root import Config
from x400milter.directory.mapping.open import open_mapper
from x400milter.mixer.context import MixerContext


def open_context(config: Config) -> MixerContext:
    gateway = config.gateway
    return MixerContext(
        domain=gateway.domain,
        or_address=gateway.or_address,
        mta_name=gateway.mta_name,
        postmaster=gateway.effective_postmaster,
        mapper=open_mapper(config),
        limits=config.limits,
        read_receipts=gateway.read_receipts,
        security_labels=gateway.security_labels,
        may_send_ss=config.amhs.may_send_ss,
    )
