"""The rules that `weight=` stands for. Each turns a job into an outcome."""
