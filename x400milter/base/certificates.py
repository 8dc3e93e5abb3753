"""Says why a certificate was not trusted, in words that lead to the remedy."""

# OpenSSL's codes for what only X509_V_FLAG_X509_STRICT refuses, from a path length on a certificate that is
# no CA's to extensions in one of version 1. `ssl.create_default_context` sets that flag.
_STRICT_CODES = range(80, 94)
_STRICT = (
    "Python holds certificates to RFC 5280, which those made with openssl's defaults do not "
    "meet. Make the CA's anew with -addext keyUsage=critical,keyCertSign,cRLSign, and give those that it "
    "signs an authorityKeyIdentifier"
)


def why_untrusted(error: BaseException) -> str | None:
    """None unless the error is an `ssl.SSLCertVerificationError`, or was raised from one."""
    cause: BaseException | None = error
    while cause and not hasattr(cause, "verify_message"):
        cause = cause.__cause__
    if not cause:
        return None
    why = str(getattr(cause, "verify_message", "")).removesuffix(".")
    return f"{why}: {_STRICT}" if getattr(cause, "verify_code", 0) in _STRICT_CODES else why
