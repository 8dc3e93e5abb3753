"""The SMTP client that hands converted mail to the site's MTA. Start with `relay.py`."""
