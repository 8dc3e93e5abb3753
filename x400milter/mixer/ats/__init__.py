"""Mail as an ATS message of aviation's AMHS, and back. No standard has this mapping.

Towards X.400 the gateway writes what a gateway from the AFTN would (ICAO Doc 9880 Part IIB, 4.4), and so
nothing of MIXER's. Start with to_x400.py; body.py finds the text and the file for it. to_mail.py prepares an
ATS message for the usual conversion. fields.py has the header fields for both.
"""
