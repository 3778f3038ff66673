"""Stochastic forecasts, and tables of catch options."""

from jaxassess.analysis.forecast.options import catch_options
from jaxassess.analysis.forecast.result import Forecast, forecast
from jaxassess.analysis.forecast.targets import HockeyStick

__all__ = ["Forecast", "HockeyStick", "catch_options", "forecast"]
