"""The modules in modules/ as asn1tools parses them.

Parsing takes most of a second and 30 MB, in every process. So `make generated` keeps the result in
modules/parsed.txt, and a test holds that to the modules.
"""

import ast
import pkgutil
from functools import cache
from pathlib import Path
from typing import Any

Modules = dict[str, Any]


@cache
def _kept() -> Modules:
    text = pkgutil.get_data(__name__.rpartition(".")[0], "modules/parsed.txt") or b""
    modules: Modules = ast.literal_eval(text.decode("ascii"))
    return modules


def parsed(module: str) -> Modules:
    """A module and those that it imports from."""
    modules = {module: _kept()[module]}
    for imported in modules[module]["imports"]:
        modules |= parsed(imported)
    return modules


def parse_anew() -> str:
    """The text for modules/parsed.txt, with a line for each type."""
    import asn1tools

    files = sorted(map(str, (Path(__file__).parent / "modules").glob("*.asn")))
    lines = ["# Written by `make generated` from the modules beside it.", "{"]
    for name, module in asn1tools.parse_files(files).items():
        lines.append(f"{name!r}: {{")
        lines += [f"  {key!r}: {value!r}," for key, value in module.items() if key != "types"]
        lines += [
            "  'types': {",
            *(f"    {key!r}: {node!r}," for key, node in module["types"].items()),
            "}},",
        ]
    return "\n".join([*lines, "}", ""])


if __name__ == "__main__":
    print(parse_anew(), end="")
