"""What everything else stands on: numbers, checks of input, and the limits of the machine."""
