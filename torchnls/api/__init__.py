"""What users call: functions, layers, their options and the Solution."""
