"""HL(1,1) in three stages."""

from methods._engine import register_estimator

register_estimator(
    "hl11-3", "HL(1,1) in three stages.", label="HL(1,1) 3-stage", colour="#56b4e9", order=11, revision=2
)
