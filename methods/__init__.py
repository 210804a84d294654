"""The methods that a study compares. Any file in this folder that calls `register` adds one."""

from methods._estimates import Estimates
from methods._models import register_model
from methods._registry import register
from methods._rscript import register_r

__all__ = ["Estimates", "register", "register_model", "register_r"]
