"""O/R addresses, by which X.400 names originators and recipients.

Start with model.py. attributes.py has the parts of an address, parser.py and text.py read and write its
text form, rules.py says whether it is legal, and equivalence.py and downgrade.py which forms name the same
recipient. Its BER is in ../name_codec.py.
"""
