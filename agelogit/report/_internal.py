"""What this folder offers the command. `__init__` cannot, since it is public."""

from agelogit.report._by_start_age import cautions_from
from agelogit.report._cautions import Notes, caught_findings, cautions_about
from agelogit.report._cohort import FEWEST_SHOWN
from agelogit.report._landmark_report import LandmarkReport
from agelogit.report._landmark_validation import LandmarkValidation
from agelogit.report._page import Table
from agelogit.report._participants import Participants
from agelogit.report._report import main_ages, report_files
from agelogit.report._validation import every_score
from agelogit.report._validation_page import validation_page
from agelogit.report._validation_words import statement, verdict
from agelogit.report._variables import terminal_table
