"""From one scenario to everything that a site's machines need."""
