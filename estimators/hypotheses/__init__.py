"""Weighs the explanations of a surprise, in place of deciding on one.

settings      the priors and thresholds, in one table
causes        what can step, how often and how far
trigger       the likelihood-ratio test of every cause at many onsets, which costs no run of the filter
branching     the further explanations that a surprising reading gives rise to
explanations  a belief under one account of what happened; how several are merged, pruned and published
detector      one step: every explanation takes the readings, and a surprise gives rise to more
findings      what is probable, lasting and large enough to report. It has no effect on the numbers.

An explanation is a hypothesis of multiple-hypothesis tracking. A question is one suspected step, to which
explanations with different causes are rival answers. It is closed once further data would not decide it.
"""
