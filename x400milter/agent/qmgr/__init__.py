"""The queue manager, named after that of Postfix. It stands between the channels and the queue.

Start with `manager.py`, which is what a channel calls. Messages enter through `admission.py`. `scheduler.py`
knows which hops are backing off and whom to wake, and `timers.py` does what falls due as time passes.
"""
