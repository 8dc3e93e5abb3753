"""Mail as the EDI messages (EDIMs) of X.435, and back. No standard defines this mapping.

Start with to_edim.py and to_ipm.py, which map a message each way. The notifications are in ../edin.
"""
