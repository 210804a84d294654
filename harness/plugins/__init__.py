"""The user's code: loading plug-in files, and noticing when the code behind stored results has changed."""
