"""From a plan and data to tables that the disclosure rules allow."""
