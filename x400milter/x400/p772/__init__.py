"""P772, the military message of STANAG 4406: an IPM with further extensions and body parts.

Start with military_extensions.py. precedence.py relates military precedence to the envelope's priority.
"""
