"""The exit code that sysexits.h lacks."""

INTERRUPTED = 130  # as a shell reports SIGINT
