"""The mapping between Internet mail and X.400 (RFC 2156, RFC 2157)."""
