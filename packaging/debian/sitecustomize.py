"""Makes a Python that came with its own OpenSSL use Debian's settings and trusted CAs."""

import os

os.environ.setdefault("OPENSSL_CONF", "/etc/ssl/openssl.cnf")
os.environ.setdefault("SSL_CERT_DIR", "/etc/ssl/certs")
os.environ.setdefault("SSL_CERT_FILE", "/etc/ssl/certs/ca-certificates.crt")
