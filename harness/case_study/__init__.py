"""The hospital case study on the synthetic cohort: `run` fits and stores, and `present` draws what is stored."""

from harness.case_study.plan import parse_sizes
from harness.case_study.presentation import Presentation, present
from harness.case_study.running import run
from harness.case_study.store import is_stored

__all__ = ["Presentation", "is_stored", "parse_sizes", "present", "run"]
