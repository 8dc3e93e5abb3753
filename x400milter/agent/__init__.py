"""The X.400 MTA, which also relays MULE. It owns the queue and converts nothing.

    channels  ->  qmgr/admission  ->  mta  ->  queue  ->  qmgr/scheduler  ->  channels

A channel speaks one protocol. Admission decodes what a channel received (`formats`), asks `mta` whether and
where each recipient may go, and has `queue` commit the result. The scheduler then lends each transfer to the
channel of its next hop. `admin` is behind the operator's commands, and `monitor` serves the console.
Start with `main.py`, which puts these together.
"""
