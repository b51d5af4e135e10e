"""How many values were there? What are their sum, mean, extremes and quantiles?"""
