"""Turns what a user states, in YAML or in Python, into variables and factors on any task's graph.

`records.py` holds the statement. `declaring.py` makes its variables, and `binding.py` joins a table's rows to them.
`attaching.py` adds the factors, at the times that `sampling.py` chooses, and `audit.py` tests a user's own function.
The built-in families of `values.py`, `motion.py` and `observations.py` are listed in `library.py`.
"""

from estimation.user_graph.attaching import attach, attach_to_part
from estimation.user_graph.records import Attachment

__all__ = ["Attachment", "attach", "attach_to_part"]
