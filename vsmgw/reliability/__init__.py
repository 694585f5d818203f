"""Reliability growth models: arrays in, results out.

>>> data = FailureData.from_times([3, 9, 20, 41, 77, 130, 260, 480], end=900)
>>> analyse(data).trend.verdict
'growth'
"""

from vsmgw.reliability.analysis import Analysis, analyse
from vsmgw.reliability.answers import Answers, Question, predict
from vsmgw.reliability.curve import Curve
from vsmgw.reliability.data import FailureData
from vsmgw.reliability.demonstration import demonstration_time
from vsmgw.reliability.fitting import Fit, fit_model
from vsmgw.reliability.intervals import Estimate
from vsmgw.reliability.simulation import musa_okumoto_times, simulate
from vsmgw.reliability.trend import Trend

__all__ = [
    "Analysis",
    "Answers",
    "Curve",
    "Estimate",
    "FailureData",
    "Fit",
    "Question",
    "Trend",
    "analyse",
    "demonstration_time",
    "fit_model",
    "musa_okumoto_times",
    "predict",
    "simulate",
]
