"""What do two sets of values share?"""
