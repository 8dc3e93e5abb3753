import argparse
import shutil
import sys
import tempfile
from pathlib import Path

from chaos.run import run

parser = argparse.ArgumentParser(prog="make chaos")
parser.add_argument("--seconds", type=float, default=400)
parser.add_argument("--messages", type=int, help="by default 50 a second")
parser.add_argument("--faults", type=int, help="by default 2.5 a second")
parser.add_argument("--seed", type=int, default=2156)
parser.add_argument("--postgresql", action="store_true", help="one site is three hosts on PostgreSQL")
options = parser.parse_args()
folder = Path(tempfile.mkdtemp(prefix="x400milter-chaos-"))
messages, faults = options.messages or int(50 * options.seconds), options.faults or int(2.5 * options.seconds)
summary, wrongs = run(folder, options.seconds, messages, faults, options.seed, options.postgresql)
print(summary, *wrongs[:50], sep="\n")
if wrongs:
    sys.exit(f"The logs are in {folder}.")
shutil.rmtree(folder)
