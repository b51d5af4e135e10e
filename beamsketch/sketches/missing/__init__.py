"""Which ids of a range never came?"""
