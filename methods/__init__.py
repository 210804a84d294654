"""The competitors of the study. Any file in this folder that calls `register` adds one."""

from methods._estimates import Estimates
from methods._registry import register

__all__ = ["Estimates", "register"]
