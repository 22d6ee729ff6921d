"""The survival forest that is the default model of G, and its compiled trees."""

from agelogit.censoring._forest._model import CensoringForest
