"""Brings a host that `tools/install` and `init` set up into line with a newly installed release.

`tools/install` and the Debian package run it as `python -m x400milter.cli.setup.upgrade PROGRAM`, and then
restart the service. The units that `init` wrote give way to the new ones, and what the site had in them moves
to a drop-in. The package also takes over the command in /usr/local/bin and the MTA's pipe.
"""

import re
import shlex
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from x400milter.base.errors import ConfigError
from x400milter.cli.output import say
from x400milter.cli.setup import files, postfix, sendmail
from x400milter.cli.setup.plan import DROP_IN, EXAMPLE_PROGRAM, PACKAGED_PROGRAM, TEMPLATES, UNITS
from x400milter.cli.setup.shell import PREAMBLE, run_script
from x400milter.config import DEFAULT_PATH
from x400milter.config.load import load
from x400milter.runtime.extras import require_extra
from x400milter.runtime.paths import exists

_SITE_UNITS = Path("/etc/systemd/system")
_PACKAGED_UNITS = Path("/lib/systemd/system")
_OLD_HOME = "/opt/x400milter"
_OLD_PROGRAM = re.compile(rf"(?:/usr/local|{_OLD_HOME})/bin/x400milter\b")
_SITE_SETTINGS = {"ReadWritePaths", "ProtectHome", "User", "Group"}
_PIPE_FILES = {
    "/etc/postfix/master.cf": postfix.RELOAD,
    "/etc/mail/x400milter.mc": "",
    "/etc/mail/sendmail.cf": sendmail.RELOAD,
}


def _service_settings(unit: str) -> list[tuple[str, str]]:
    section = unit.replace("\\\n", " ").partition("[Service]")[2].partition("\n[")[0]
    return re.findall(r"(?m)^(\w+) *= *(.*)", section)


def _config_in(unit: str) -> str:
    """With the unit's own quotes."""
    found = re.search(r"""(?m)^ExecStart=.* (?:-c|--config)[ =]((?:'[^']*'|"[^"]*"|\S)+)""", unit)
    return found[1] if found else DEFAULT_PATH


def site_lines(old: str, new: str) -> Iterator[str]:
    """What a drop-in must say for the unit `new` to serve the site as `old` did."""
    shipped = _service_settings(new)
    if (config := _config_in(old)) != DEFAULT_PATH:
        yield from ("ExecStart=", "ExecReload=")
        yield from (f"{k}={v.replace(DEFAULT_PATH, config)}" for k, v in shipped if k.startswith("Exec"))
    for key, value in _service_settings(old):
        if (key, value) not in shipped and (key in _SITE_SETTINGS or key not in dict(shipped)):
            yield f"{key}={value}"


def _replace_unit(path: Path, program: Path) -> None:
    old = path.read_text()
    new = (TEMPLATES / "systemd" / path.name).read_text().replace(EXAMPLE_PROGRAM, str(program))
    if old == new and program != PACKAGED_PROGRAM:
        return
    drop_in = path.with_name(f"{path.name}.d") / DROP_IN
    earlier = drop_in.read_text() if exists(drop_in) else "[Service]\n"
    if (lines := list(site_lines(old, new))) or exists(drop_in):
        drop_in.parent.mkdir(mode=0o755, exist_ok=True)
        text = _OLD_PROGRAM.sub(str(program), earlier + "".join(f"{line}\n" for line in lines))
        files.write(drop_in, text.encode(), mode=0o644, like=path)
        say(f"This site's settings of {path.name} are now in {drop_in}.")
    say(f"Replaced {path.name}. The old one is {files.back_up(path)}.")
    if program != PACKAGED_PROGRAM:
        files.write(path, new.encode(), mode=0o644)
        return
    path.unlink()
    for enabled in _SITE_UNITS.glob("*.wants/x400milter*.service"):
        if enabled.is_symlink() and enabled.readlink().name == path.name:
            _point(enabled, _PACKAGED_UNITS / path.name)


def _point(link: Path, target: Path) -> None:
    draft = link.with_name(f".{link.name}.new")
    draft.unlink(missing_ok=True)
    draft.symlink_to(target)
    draft.replace(link)


def _check_can_serve(config: Path) -> None:
    """Before anything changes: the old environment may have had libraries that the package lacks."""
    if not exists(config):
        return
    advice = (
        f"The gateway in {_OLD_HOME} is left as it was. Mend that, and run `dpkg --configure x400milter`."
    )
    if subprocess.call([PACKAGED_PROGRAM, "config", "check", "--warn-only", "-c", config]):
        sys.exit(advice)
    if load(config).mail.milter:
        try:
            require_extra("milter", f"{config}: mail.milter:")
        except ConfigError as error:
            sys.exit(f"{error}\n{advice}")


def _take_over_command() -> None:
    for name, reload in _PIPE_FILES.items():
        path = Path(name)
        text = path.read_text("latin-1") if exists(path) else ""
        if _OLD_PROGRAM.search(text):
            files.write(path, _OLD_PROGRAM.sub(str(PACKAGED_PROGRAM), text).encode("latin-1"), mode=0o644)
            say(f"{path} now names {PACKAGED_PROGRAM}.")
            run_script(f"{PREAMBLE}cd {path.parent}\n{reload}")
    link = Path(EXAMPLE_PROGRAM)
    if link.is_symlink() and link.readlink().is_relative_to(_OLD_HOME):
        _point(link, PACKAGED_PROGRAM)  # not deleted, since the site's scripts may name it
        say(f"{_OLD_HOME} is no longer used, and you can delete it.")
    elif exists(link) and not link.samefile(PACKAGED_PROGRAM):
        say(f"Warning: {link} is another installation, and hides {PACKAGED_PROGRAM}. Remove it.")


def upgrade(program: Path) -> None:
    # A link is a unit that the site has masked, or keeps elsewhere.
    found = [path for name in UNITS if (path := _SITE_UNITS / name).is_file() and not path.is_symlink()]
    units = [path for path in found if re.search(f"(?m)^ExecStart={_OLD_PROGRAM.pattern}", path.read_text())]
    for path in found:
        if path not in units:
            say(f"Warning: {path} is not one that tools/install set up. It stays in force as it is.")
    if program == PACKAGED_PROGRAM:
        for config in {_config_in(path.read_text()) for path in units}:
            _check_can_serve(Path(shlex.split(config)[0].replace("%%", "%")))
        _take_over_command()
    for path in units:
        _replace_unit(path, program)


if __name__ == "__main__":
    upgrade(Path(sys.argv[1]))
