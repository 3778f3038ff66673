"""Stocks, labelled by real years and ages, and the arrays that models see."""
