"""Other libraries' survival estimators, behind the interface of our own."""

from agelogit.censoring._adapters._adapt import adapt, fit_incidence
