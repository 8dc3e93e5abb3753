"""X.400 addresses, envelopes, IPMs and reports as frozen values, and their BER."""
