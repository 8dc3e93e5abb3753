"""`interpreter.py FOLDER` copies the Python that runs it into FOLDER, to work wherever that folder is put.

It prints the Debian packages whose shared libraries the copy needs. Any other library is copied too.
"""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

# What a server has no use for.
_LEFT_OUT = shutil.ignore_patterns(
    *("__pycache__", "site-packages", "config-3.*", "ensurepip", "venv", "pydoc_data", "sitecustomize.py"),
    *("test", "_test*", "_ctypes_test*", "_xxtest*", "xx*"),
    *("idlelib", "tkinter", "_tkinter*", "turtle*", "curses", "_curses*", "readline*", "_dbm*", "_gdbm*"),
)


def _output(*command: str | Path) -> str:
    return subprocess.check_output(command, text=True)


def _shared_libraries(binary: Path) -> set[Path]:
    return {Path(path) for path in re.findall(r"=> (/.*) \(0x", _output("ldd", binary))}


def _debian_package(library: Path) -> str | None:
    # dpkg may know /usr/lib by its other name, /lib.
    path = str(library.resolve())
    found = subprocess.run(["dpkg", "-S", path, path.removeprefix("/usr")], capture_output=True, text=True)
    return found.stdout.partition(":")[0] or None


def main(folder: Path) -> None:
    program, standard = Path(sys.executable).resolve(), Path(sysconfig.get_path("stdlib"))
    shared = folder / "lib"
    copied_program, copied_standard = folder / "bin/python3", shared / standard.name
    shutil.copytree(standard, copied_standard, ignore=_LEFT_OUT)
    copied_program.parent.mkdir()
    shutil.copy(program, copied_program)

    binaries = {copied_program: program}
    binaries |= {one: standard / one.relative_to(copied_standard) for one in copied_standard.rglob("*.so")}
    packages = set()
    for library in set().union(*map(_shared_libraries, binaries.values())):
        if package := _debian_package(library):
            packages.add(package)
        else:
            binaries[Path(shutil.copy(library, shared))] = library
    for binary in binaries:
        way = os.path.relpath(shared, binary.parent)
        subprocess.check_call(["patchelf", "--force-rpath", "--set-rpath", f"$ORIGIN/{way}", binary])
    print(*sorted(packages))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
