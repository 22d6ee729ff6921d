"""Make one model of the fits on imputed copies of a cohort."""

from agelogit._pooling._pool import pool
