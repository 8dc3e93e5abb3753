"""Points the package's own OpenSSL at Debian's files. It would look where it was installed for the build."""

import os

os.environ.setdefault("OPENSSL_CONF", "/etc/ssl/openssl.cnf")
os.environ.setdefault("SSL_CERT_DIR", "/etc/ssl/certs")
os.environ.setdefault("SSL_CERT_FILE", "/etc/ssl/certs/ca-certificates.crt")
