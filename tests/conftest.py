import os

# Most tests compare bytes, or make many fits. `HLIK_COMPILE=never pytest ...` runs any of them interpreted.
os.environ.setdefault("HLIK_COMPILE", "always")
