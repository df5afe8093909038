"""The calendar, lengths of time, periods, and the axis that follows a window."""
