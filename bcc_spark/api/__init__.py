"""The public functions. Each imports only what it needs, so that no JVM starts unasked.

In the examples, ``bcc_spark`` and ``pd`` are imported, ``spark`` is a session, and ``folder`` is an
empty folder.
"""
