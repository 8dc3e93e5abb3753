"""Gateways on loopback that show what the product does, without an MTA."""
