"""What a study returns.

`study.Study` holds it, and `summary` computes the rates from the study's tallies.
"""
