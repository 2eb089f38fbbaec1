"""`SEMModule`, and the work behind its methods.

Stored pickles name the file `sem`, so it must keep that name.
"""
