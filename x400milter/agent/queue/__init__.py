"""The queue and its history on disk. No other package knows SQL.

A message is stored once, and has one transfer for each group of recipients that share a next hop. A transfer
is in one of four states:

    State    Meaning                              Ends when
    ready    It may be sent now.                  a channel settles it, or it expires
    waiting  It is deferred until it is `due`.    it is due, and so ready; or it expires
    held     The operator has stopped it.         the operator releases, bounces or deletes it
    aside    It failed, and nobody can be told.   the operator retries or deletes it

Whoever works on a transfer holds a lease on it, and nobody else may change it meanwhile. A transfer that is
finished is deleted, and the content goes with the last one. The message's row and its events stay as history.

Start with the values in `model.py`, and then `store.py`, through which the agent does everything. `sqlite`
and `postgresql` each implement it, and `open.py` chooses. Commands and the console read a `snapshot.py`,
which needs no running agent.
"""
