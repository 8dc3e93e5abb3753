"""What the operator's commands do, in a module named after each. `cli` adds only options and printing.

A command reads the queue by itself, so it works while the agent is stopped. It asks the running agent for
what only that knows, and for every change. Start with `status.py`.
"""
