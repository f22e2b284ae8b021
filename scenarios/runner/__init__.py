"""One run of a scenario: its steps, its results, its verdict, and what it saves."""
