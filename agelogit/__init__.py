"""Age-specific logistic regression for censored cohort data."""
