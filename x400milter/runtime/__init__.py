"""What the long-running processes share: start and stop, the watchdog, the log, tasks, threads and memory.

Nothing here knows of mail or X.400. Start with `service.py`, which runs a process; `supervisor.py` is
`x400milter serve`.
"""
