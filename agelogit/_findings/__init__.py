"""What the checks find, as records with a code, and the one catalogue that words them."""

from agelogit._findings._catalogue import CATALOGUE
from agelogit._findings._finding import (
    Finding,
    announce,
    collected,
    failure,
    finding_of,
    findings_table,
    merged,
    warn,
)
