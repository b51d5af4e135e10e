"""Which values were frequent, and which were rare?"""
