"""What the report shares with the effects."""

from agelogit.effects._exposure import exposure_levels, exposure_position
