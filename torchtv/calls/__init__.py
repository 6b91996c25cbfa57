"""One call of a task: its arrays, its options and its report."""
