"""How many values were there?"""
