"""The character sets of X.400, to and from Unicode.

Start with printable.py, for the PrintableString of addresses and identifiers. t61.py is for the
TeletexString of subjects and names, and iso2022.py for the GeneralString of body text. stand_ins.py
says what to write for a character that they lack.
"""
