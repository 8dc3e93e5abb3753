"""The process that faces Postfix or Sendmail, converts, and stores nothing.

All mail enters by the LMTP server in `lmtp`; the milter and `x400milter pipe` are its clients.
`submission.py` converts a mail and hands it to the agent. `delivery.py` converts what the agent hands back,
and `smtp` gives that to the MTA. Start with `worker.py`, which joins them in each worker process.
"""
