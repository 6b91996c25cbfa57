"""What the data says about itself: its range, its noise, and its defects."""
