"""Results as text and as JSON, and the chart library that the pages share."""
