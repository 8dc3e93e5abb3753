"""The channel to the engines: it answers their requests, and hands them what is for mail.

Start with `channel.py`. `worker.py` is what it knows of one engine worker, `requests.py` serves what engines
and commands ask, `relay.py` knows whether the relay is up, and `losses.py` decides what becomes of mail whose
worker has died.
"""

from x400milter.agent.channels.mail.channel import MailChannel

__all__ = ["MailChannel"]
