"""OpenLDAP's slapd on loopback, from the unpacked package."""

import io
import itertools
import os
import re
import socket
import subprocess

import ldap
import ldap.modlist
import ldif
import pytest

from tests.support.environment import UNPACKED, free_port, program, wait_for
from x400milter.directory.export import schema

SUFFIX = "c=GB"
ADMIN, PASSWORD = f"cn=admin,{SUFFIX}", "directory-secret"
_ENVIRONMENT = {**os.environ, "LD_LIBRARY_PATH": ":".join(map(str, UNPACKED.glob("usr/lib/*-linux-gnu*")))}
_numbers = itertools.count(1)


def accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def make_certificate(folder, name, host="IP:127.0.0.1"):
    """NAME.pem, which vouches for itself, and NAME.key."""
    command = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2".split()  # noqa: SIM905
    files = ("-subj", f"/CN={name}", "-keyout", f"{name}.key", "-out", f"{name}.pem")
    arguments = [program("openssl"), *command, *files, "-addext", f"subjectAltName={host}"]
    subprocess.run(arguments, cwd=folder, check=True, capture_output=True)
    return folder / f"{name}.pem"


class Slapd:
    """Holds c=GB. `access` is slapd.conf's access rules; by default anybody may read."""

    def __init__(self, folder, access="", tls_host=None):
        self.program = UNPACKED / "usr/sbin/slapd"
        if not self.program.exists():
            pytest.skip("slapd is not unpacked; run make test")
        self.folder, self.port, self.tls_port = folder, free_port(), tls_host and free_port()
        self.url = f"ldap://127.0.0.1:{self.port}"
        self._process = None
        (folder / "data").mkdir(parents=True)
        (folder / "x400milter.schema").write_text(schema())
        tls = ""
        if tls_host:
            self.certificate = make_certificate(folder, "slapd", tls_host)
            tls = f"TLSCertificateFile {self.certificate}\nTLSCertificateKeyFile {folder}/slapd.key"
        (folder / "slapd.conf").write_text(f"""\
include "{UNPACKED}/etc/ldap/schema/core.schema"
include "{UNPACKED}/etc/ldap/schema/cosine.schema"
include {folder}/x400milter.schema
modulepath "{UNPACKED}/usr/lib/ldap"
moduleload back_mdb
{tls}
database mdb
suffix "{SUFFIX}"
rootdn "{ADMIN}"
rootpw {PASSWORD}
directory {folder}/data
maxsize 2000000000
dbnosync
index objectClass eq
{access}
""")
        self.load(f"dn: {SUFFIX}\nobjectClass: mHSCountry\nc: GB\n")

    def tool(self, name, *arguments, **options):
        done = subprocess.run(
            [self.program, "-T", name, *arguments],
            env=_ENVIRONMENT,
            capture_output=True,
            text=True,
            **options,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    def load(self, text):
        """Add much LDIF while the server is stopped."""
        self.tool("add", "-q", "-f", self.folder / "slapd.conf", input=text)

    def start(self, log_level="stats"):
        urls = self.url + (f" ldaps://127.0.0.1:{self.tls_port}" if self.tls_port else "")
        with (self.folder / "log").open("ab") as log:
            arguments = [self.program, "-d", log_level, "-h", urls, "-f", self.folder / "slapd.conf"]
            self._process = subprocess.Popen(arguments, env=_ENVIRONMENT, stderr=log)

        def ready():
            assert self._process.poll() is None, (self.folder / "log").read_text()
            return accepts(self.port)

        wait_for(ready, "slapd to start")
        return self

    def stop(self):
        self._process.terminate()
        self._process.wait(60)

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()

    def admin(self):
        connection = ldap.initialize(self.url)
        connection.simple_bind_s(ADMIN, PASSWORD)
        return connection

    def add(self, text):
        """Add LDIF over the protocol, so that the server checks it against the schema."""
        records = ldif.LDIFRecordList(io.StringIO(text))
        records.parse()
        connection = self.admin()
        for name, attributes in records.all_records:
            connection.add_s(name, ldap.modlist.addModlist(attributes))

    def replace(self, name, attribute, *values):
        self.admin().modify_s(name, [(ldap.MOD_REPLACE, attribute, [value.encode() for value in values])])

    def new_base(self):
        name = f"Zydeco {next(_numbers)}"
        self.add(f"dn: o={name},{SUFFIX}\nobjectClass: organization\no: {name}\n")
        return f"o={name},{SUFFIX}"

    def reads(self):
        """The base of every search so far, as the server logged it."""
        return re.findall(r'SRCH base="(.*)" scope=', (self.folder / "log").read_text(errors="replace"))


def entry(name, *classes, **attributes):
    """LDIF. The server fills in the naming attribute. An underscore in a keyword stands for a hyphen."""
    lines = [f"dn: {name}", *(f"objectClass: {one}" for one in classes)]
    for key, values in attributes.items():
        lines += [f"{key.replace('_', '-')}: {v}" for v in ([values] if isinstance(values, str) else values)]
    return "\n".join(lines) + "\n\n"
