"""`metadata.py ROOT LIBRARIES DEPENDS...` writes the package's control file, copyright file and changelog."""

import os
import platform
import re
import subprocess
import sys
from email.utils import formatdate
from importlib.metadata import Distribution, distributions, version
from pathlib import Path
from string import Template

CHECKOUT = Path(__file__).resolve().parent.parent
MAINTAINER = "{} <{}>".format(
    os.environ.get("DEBFULLNAME", "x400milter maintainers"),
    os.environ.get("DEBEMAIL", "maintainers@x400milter.invalid"),
)


def _normal(name: str) -> str:
    return re.sub(r"[-_.]+", "-", name).lower()


def unpinned(libraries: list[Distribution]) -> list[str]:
    pins = set(map(_normal, (CHECKOUT / "requirements-test.txt").read_text().split()))
    return [one.name for one in libraries if _normal(f"{one.name}=={one.version}") not in pins]


def _licence(library: Distribution) -> str:
    about = library.metadata
    classes = [c.rpartition(":: ")[2] for c in about.get_all("Classifier", []) if c.startswith("License ::")]
    stated = about.get("License-Expression") or ", ".join(classes) or about.get("License") or "see its files"
    return stated.splitlines()[0]


def _copyright(libraries: list[Distribution], folder: Path) -> str:
    own = CHECKOUT / "LICENSE"
    return (
        (own.read_text() if own.exists() else "The owner of x400milter has not yet chosen its licence.\n")
        + f"\nThe package holds Python {platform.python_version()}. Its licence is in\n"
        + f"/{folder.parent}/LICENSE.txt.\n"
        + "The shared libraries that came with that Python are beside its folder, under their own licences.\n"
        + "\nThe package also holds these libraries. Their copyright notices and licences are in\n"
        + f"/{folder}/*.dist-info.\n"
        + "The Apache License 2.0 is also in /usr/share/common-licenses/Apache-2.0.\n\n"
        + "".join(f"  {one.name} {one.version}: {_licence(one)}\n" for one in libraries)
    )


def _changelog() -> str:
    date = formatdate(int(os.environ["SOURCE_DATE_EPOCH"])).replace("-0000", "+0000")
    return (
        f"x400milter ({version('x400milter')}) stable; urgency=medium\n\n"
        "  * CHANGELOG.md says what is new, and what to do on upgrading.\n\n"
        f" -- {MAINTAINER}  {date}\n"
    )


def _control(root: Path, depends: list[str]) -> str:
    return Template((CHECKOUT / "packaging/debian/control").read_text()).substitute(
        version=version("x400milter"),
        architecture=subprocess.check_output(["dpkg", "--print-architecture"], text=True).strip(),
        maintainer=MAINTAINER,
        size=sum(path.lstat().st_size // 1024 + 1 for path in root.rglob("*")),
        depends=", ".join(sorted({*depends, "libgcc-s1", "libstdc++6"} - {"libc6"})),  # pyzmq needs those two
        libc=platform.libc_ver()[1],  # pip chose wheels that this one can run
    )


def main(root: Path, folder: Path, depends: list[str]) -> None:
    libraries = [one for one in distributions(path=[str(folder)]) if one.name != "x400milter"]
    libraries.sort(key=lambda one: _normal(one.name))
    if loose := unpinned(libraries):
        sys.exit(f"requirements-test.txt does not pin {', '.join(loose)}")
    doc = root / "usr/share/doc/x400milter"
    (doc / "copyright").write_text(_copyright(libraries, folder.relative_to(root)))
    (doc / "changelog").write_text(_changelog())
    (root / "DEBIAN/control").write_text(_control(root, depends))


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:])
