"""Several targets at once: multiple-hypothesis tracking proposes them, and the graph's likelihood decides."""
