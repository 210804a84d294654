"""The compiled log-posterior. It imports nothing from the folder above."""
