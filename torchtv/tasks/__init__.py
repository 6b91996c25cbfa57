"""The functions that users call: take an array, choose the weight, solve."""
