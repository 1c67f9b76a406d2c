"""The two methods of Jain (2020), for one lognormal asset, with levels of exercise dates."""
