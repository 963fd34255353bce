"""Parameters that differ between records: each record's own are solved for inside the loss."""
