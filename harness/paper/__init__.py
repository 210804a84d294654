"""The reproduction of Bologa et al. (2021): its numbered figures, its findings and its hospital case study.

The rest of the harness works without this package, and loads it only for the paper's scenarios or the case study.
"""
