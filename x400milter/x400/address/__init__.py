"""O/R addresses, by which X.400 names originators and recipients.

Start with model.py. attributes.py has the parts of an address, parser.py and text.py read and write its
text form, and rules.py says whether it is legal. Its BER is in ../name_codec.py.
"""
