"""Chance constraints by cuts on a master that has one binary variable for each scenario.

Equations are numbered as in Lodi, Malaguti, Nannicini and Thomopulos.
"""
