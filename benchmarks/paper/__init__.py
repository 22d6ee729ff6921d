"""The simulation studies of Zhou, Hu, Xiong and Yuan, rerun through agelogit's public API.

`published.csv` holds the three result tables of their paper, "Age-Specific Logistic Regression
with Complex Event Time Data".
"""
