"""The OSI layers beneath P1, as state machines without sockets."""
