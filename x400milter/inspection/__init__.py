"""Shows what is in a P1 or MULE file, for the `inspect` command.

Start with files.py, which recognises a file and opens each layer. tree.py turns decoded values into lines,
and outline.py shows the bare BER of what does not decode.
"""
