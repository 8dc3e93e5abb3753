"""A gateway between Internet mail and X.400."""
