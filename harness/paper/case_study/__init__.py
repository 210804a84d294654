"""The hospital case study on the synthetic cohort: `run` fits and stores, and `present` draws what is stored."""

from harness.paper.case_study.plan import parse_sizes
from harness.paper.case_study.presentation import Presentation, present
from harness.paper.case_study.running import run, run_extras
from harness.paper.case_study.store import is_stored

__all__ = ["Presentation", "is_stored", "parse_sizes", "present", "run", "run_extras"]
