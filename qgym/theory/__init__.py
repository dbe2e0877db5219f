"""Value functions and other closed forms, as public functions. Import a topic by name."""
