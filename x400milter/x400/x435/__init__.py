"""EDI messaging (X.435, content type 35): the EDI message (EDIM), the notification (EDIN) and their BER.

Start with edim.py and edin.py, which hold the values. content.py reads and writes a whole content.
"""
