"""The web console: pages without scripts, each of which is also JSON.

Start with `app.py`, which has the routes. `reader.py` and `overview.py` gather what a page shows.
`actions.py` is behind the buttons, `access.py` says who may press them, and `privacy.py` hides subjects.
"""
