"""Coverage-guided fuzzing of every parser. See docs/architecture.md."""

import pkgutil
from pathlib import Path

TARGETS = sorted(module.name for module in pkgutil.iter_modules([str(Path(__file__).parent / "targets")]))
