"""The validate job: each model's predictions against what happened."""
