"""What `init`, `peer` and `config` read and change on this host: our files, the MTA's, and the processes.

Our own files are edited directly (`files.py`, `peers.py`). The MTA's are changed only by a shell script that
the postmaster can read first. Start with `script.py`, which puts it together from `postfix.py` and
`sendmail.py`. `upgrade.py` is what the installers run on a host that is already set up.
"""
