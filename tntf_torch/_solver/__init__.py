"""PD3O, written once: its set-up, its stopping rule, and the ways to differentiate it."""
