"""Aviation's AMHS: the addresses and messages of ICAO Doc 9880 Part IIB, whatever is on the other side.

Start with addresses.py, which maps AFTN addresses by the tables that tables.py reads. ats_message.py finds
an ATS message's priority, filing time and optional heading information in an IPM, and puts them there.
aftn_gateway.py says what a gateway to the AFTN would refuse. The mapping to mail is in mixer/ats. A bare
clause number in a comment is one of Doc 9880.
"""
