"""``--same-if``, ``--apart-if`` and ``--trust``, as steps around the search.

Before it, ``groups`` finds the nodes that are one entity, and ``obeying`` ties them and overrules
the model's pairs. After it, ``parting`` cuts any cluster that blanks have led to two values.
"""
