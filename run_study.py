"""Run the simulation study. `python run_study.py --help` lists the options."""

from harness.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
