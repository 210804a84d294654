"""`--solve`: the value of a design factor at which a test reaches a given power."""
