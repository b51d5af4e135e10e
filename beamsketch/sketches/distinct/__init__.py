"""How many different values were there?"""
