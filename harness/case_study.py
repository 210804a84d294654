"""The paper's hospital case study: `run` fits and stores, and `present` draws what is stored."""

from harness.paper.case_study import Presentation, is_stored, parse_sizes, present, run, run_extras

__all__ = ["Presentation", "is_stored", "parse_sizes", "present", "run", "run_extras"]
