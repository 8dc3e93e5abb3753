"""Read receipts: X.400's interpersonal notification (IPN) and mail's disposition notification (MDN).

Start with to_mdn.py; from_mdn.py is the reverse. An IPN is the content of an ordinary message, and so
differs from the reports of MTAs, which ../report maps.
"""
