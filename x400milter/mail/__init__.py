"""Internet mail as values."""
