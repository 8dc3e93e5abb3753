"""One line for each event, on standard error."""

import logging
import os
import sys
import time

from x400milter.text import printable

_SYSLOG_LEVELS = {
    logging.DEBUG: 7,
    logging.INFO: 6,
    logging.WARNING: 4,
    logging.ERROR: 3,
    logging.CRITICAL: 2,
}


class _OneLine(logging.Formatter):
    def __init__(self, process: str) -> None:
        super().__init__()
        self._process = process
        self._journal = "JOURNAL_STREAM" in os.environ

    def format(self, record: logging.LogRecord) -> str:
        text = record.getMessage()
        if record.exc_info:
            text += "\n" + self.formatException(record.exc_info)
        level = f"{record.levelname.lower()}: " if record.levelno > logging.INFO else ""
        line = f"{self._process}: {level}{printable(text)}"
        if self._journal:  # it adds the time itself, and reads the level from the prefix
            return f"<{_SYSLOG_LEVELS.get(record.levelno, 6)}>{line}"
        return f"{time.strftime('%Y-%m-%dT%H:%M:%SZ', time.gmtime(record.created))} {line}"


def start(process: str) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_OneLine(process))
    logging.basicConfig(level=logging.INFO, handlers=[handler], force=True)
