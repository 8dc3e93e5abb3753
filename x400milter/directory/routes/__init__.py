"""The directories in which routing looks for a next hop.

Start with open.py. The route file (route_file.py) and the peers' settings are compiled into directory
entries (compile.py) and held in memory (memory.py), so routing reads them just as it reads LDAP.
"""
