"""Which values of a parameter does the test not reject?"""
