"""The choice of a next hop (RFC 1801)."""
