"""Whether a verdict is true: rules, delays, blindness, stops and the summary. No I/O and no clock."""
