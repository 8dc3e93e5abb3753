"""Where address mappings and routes come from: files, DNS and LDAP.

The packages mixer and routing do no I/O, so this one does their look-ups. Start with mapping/open.py and
routes/open.py, which open what the configuration names. ldap_client.py and cache.py serve both, and
export.py writes the local tables in the forms that servers load.
"""
