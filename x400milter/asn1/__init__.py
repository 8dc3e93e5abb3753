"""ASN.1 and its Basic Encoding Rules (BER), in which X.400 is written on the wire.

Start with schema.py, which reads and writes the types defined in modules/ by means of asn1tools. ber.py
works on bare tags and lengths, for large contents that must not be copied. fast_codec.py and parse_trees.py
only make schema.py quicker.
"""
