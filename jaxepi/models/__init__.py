"""The epidemic models and all their statistics, on arrays: a folder for each topic, and `series` for what
they share. They use the engines through the same interface as a user.
"""
