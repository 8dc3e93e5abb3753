"""One line for each event, on standard error."""

import json
import logging
import os
import sys
import time
from functools import lru_cache

from x400milter.base.text import printable
from x400milter.config.monitor import LogSection

_SYSLOG_LEVELS = {"debug": 7, "info": 6, "warning": 4, "error": 3, "critical": 2}


def _goes_to_journal() -> bool:
    """The variable is inherited by whatever a service starts, so it is compared (systemd.exec(5))."""
    try:
        status = os.fstat(2)
    except OSError:
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{status.st_dev}:{status.st_ino}"


@lru_cache(maxsize=1)
def _time_text(second: int) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(second))


class _OneLine(logging.Formatter):
    """A record may carry `fields`, which JSON gives as members of their own."""

    def __init__(self, process: str, as_json: bool) -> None:
        super().__init__()
        self._process = process
        self._as_json = as_json
        self._journal = _goes_to_journal()

    def format(self, record: logging.LogRecord) -> str:
        text, level = record.getMessage(), record.levelname.lower()
        if record.exc_info:
            text += "\n" + self.formatException(record.exc_info)
        now = _time_text(int(record.created))
        if self._as_json:
            members = {"time": now, "level": level, "process": self._process, "message": text}
            line = json.dumps(members | getattr(record, "fields", {}))
        else:
            line = f"{self._process}: {'' if level == 'info' else level + ': '}{printable(text)}"
            if not self._journal:  # the journal adds the time itself
                line = f"{now} {line}"
        return f"<{_SYSLOG_LEVELS.get(level, 6)}>{line}" if self._journal else line


def start(process: str, settings: LogSection) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_OneLine(process, settings.format == "json"))
    logging.basicConfig(level=settings.level.upper(), handlers=[handler], force=True)
    # We print none of what these switch off (Logging HOWTO, "Optimization").
    logging.logThreads = logging.logProcesses = logging.logMultiprocessing = False
    logging._srcfile = None
    logging.getLogger("asyncio").setLevel(logging.WARNING)
