"""Models that rebuild each cohort backwards from its catches."""
