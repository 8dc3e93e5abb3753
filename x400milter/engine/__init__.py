"""The process that faces the MTA, converts, and stores nothing."""
