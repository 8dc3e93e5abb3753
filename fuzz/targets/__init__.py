"""A target is a module with `seeds()` and `check(data)`, which raises nothing unless it finds a fault.

One whose input is BER sets `IS_BER`, and then gets mutations that keep the lengths right.
"""
