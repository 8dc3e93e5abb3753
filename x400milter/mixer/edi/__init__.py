"""Mail as the audience `edi` gets it: one message for each interchange, with nothing else in it.

Start with finding.py, which takes the interchanges out of a mail. body_part.py puts one in the body part that
the partner wants. references.py gives what `track` finds an interchange by, for every audience and in both
directions. What the other audiences and mail get is in body/interchange.py.
"""
