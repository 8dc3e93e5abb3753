"""The channel for P1 over RFC 1006: sockets, time and custody around `osi`."""
