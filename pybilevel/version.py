"""The package version."""

__version__ = "0.1.0"

#: Raise this in any release that changes what a study returns for the same inputs. A sweep resumes
#: from the checkpoint of any version that has the same number.
RESULTS_REVISION = 4
