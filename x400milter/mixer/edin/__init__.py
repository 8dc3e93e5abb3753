"""The EDI notifications (EDINs) of X.435 as MDNs, and back. No standard defines this mapping.

Start with from_mdn.py and to_mdn.py. ../x435/identifiers.py says how an MDN finds the EDIM that it is about.
"""
