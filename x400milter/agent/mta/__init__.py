"""The decisions of an MTA: where a recipient goes, whether its sender may reach it, and what follows.

`x400_routes.py` and `mule_routes.py` find a destination, and know nothing of rights. `access.py` holds all
the rights, and knows nothing of routes. `router.py` joins the two, and is the place to start. `dispatcher.py`
turns its answers, and the outcomes of transfers, into changes to the queue. Nothing here commits.
"""
