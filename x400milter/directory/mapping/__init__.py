"""The sources of the rules that tie mail domains to O/R addresses.

Start with open.py, which makes an AddressMapper from the tables, DNS (dns_mappings.py) and LDAP
(ldap_mappings.py). context.py adds the other settings that a conversion needs.
"""
