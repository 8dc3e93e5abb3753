"""Runs the benchmarks that are named, or all, each in a process of its own."""

import subprocess
import sys

ALL = ("postfix", "conversion", "gateway", "database", "search", "large", "scaling", "directory", "pmul")

codes = [subprocess.call([sys.executable, "-m", f"benchmarks.{name}"]) for name in sys.argv[1:] or ALL]
sys.exit(max(codes))
