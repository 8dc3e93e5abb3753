"""Where mappings and routes come from."""
