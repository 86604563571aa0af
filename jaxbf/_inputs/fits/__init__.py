"""Fitted models as data.

`summary` holds the estimates with their covariance, and `libraries` reads them from statsmodels and lifelines.
"""
